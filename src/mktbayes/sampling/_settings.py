"""The keywords of `fit` that determine the draws."""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass

from mktbayes._utils.arguments import whole_number


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    thin: int
    chains: tuple[int, ...]
    seed: int
    unit_draws: int

    @property
    def sweeps(self) -> int:
        """The sweeps that each chain runs, warm-up included."""
        return self.tune + self.draws * self.thin


def check_settings(
    draws: int, tune: int, thin: int, chains: int | Iterable[int], seed: int | None, unit_draws: int
) -> Settings:
    """Check the keywords, number the chains, and draw a seed if there is none."""
    if isinstance(chains, Iterable):
        numbers = tuple(whole_number("a chain number", chain, least=0) for chain in chains)
        if not numbers or len(set(numbers)) < len(numbers):
            raise ValueError(f"chains must list one or more different numbers, not {list(numbers)}")
    else:
        numbers = tuple(range(whole_number("chains", chains, least=1)))
    return Settings(
        draws=whole_number("draws", draws, least=1),
        tune=whole_number("tune", tune, least=0),
        thin=whole_number("thin", thin, least=1),
        chains=numbers,
        seed=secrets.randbits(63) if seed is None else whole_number("seed", seed, least=0),
        unit_draws=whole_number("unit_draws", unit_draws, least=0),
    )
