"""The kernel's flat draws, in the user's names and units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mktbayes._utils.types import Bools, Floats, Ints
from mktbayes.error_correction._data.observations import Observations
from mktbayes.error_correction._data.specification import Specification
from mktbayes.error_correction._sampler.layout import Mix
from mktbayes.panel import INTERCEPT, Scaling
from mktbayes.results import DRAW, Variables, symmetric, unpack_lower

HORIZONS = ("immediate", "long_run")


@dataclass(frozen=True)
class ErrorCorrectionLabeller:
    spec: Specification
    seen: Observations
    mix: Mix
    spread: Floats  # of each variable of the mix; one for the instruments
    term_scalings: dict[str, Scaling]  # own and perhaps cross, with the constant first
    moves: Bools  # horizon x variable x series

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """Each pair's victim and attacker, as series. A market's pairs are its matrix, by rows."""
        sizes = self.seen.sizes
        firsts = np.cumsum(sizes) - sizes
        parts = [
            first + np.indices((n, n)).reshape(2, -1)
            for n, first in zip(sizes, firsts, strict=True)
        ]
        victim, attacker = np.concatenate(parts, axis=1)
        return victim, attacker

    @cached_property
    def _places(self) -> dict[str, Ints]:
        """Where the kernel writes each entry of each of the units' variables."""
        mix, n_exog, start = self.mix, 1 + len(self.seen.exog.names), 0
        parts: dict[str, list[Any]] = {name: [] for name in ("effects", "rest", "exog", "refused")}
        listed = {brands: mix.effects(brands) for brands in set(self.seen.sizes)}
        for brands in self.seen.sizes:
            effects = np.full((2, mix.instruments + mix.controls, brands, brands), -1)
            effects[listed[brands]] = start + np.arange(len(listed[brands].victim))
            start += len(listed[brands].victim)
            parts["effects"].append(effects.reshape(*effects.shape[:2], -1))
            for name, shape in [
                ("rest", (2, brands**2)),
                ("exog", (brands, n_exog)),
                ("refused", (2, 1)),
            ]:
                places = start + np.arange(np.prod(shape)).reshape(shape)
                parts[name].append(places.T if name == "exog" else places)
                start += places.size
        return {name: np.concatenate(own, axis=-1) for name, own in parts.items()}

    @property
    def unit_scaling(self) -> Scaling:
        effects, spread = self._places["effects"], np.ones(self._places["refused"].max() + 1)
        factor = np.broadcast_to(1 / self.spread[:, None], effects.shape)
        spread[effects[effects >= 0]] = factor[effects >= 0]
        return Scaling(np.zeros_like(spread), spread)

    def label_units(self, values: Floats, dims: tuple[str, ...]) -> xr.Dataset:
        places, prices = self._places, self.mix.instruments
        victim, attacker = self.pairs
        # A control has own effects alone, unless the model has its cross effects too.
        control_dim = "pair" if self.mix.cross_controls else "series"
        chosen = np.flatnonzero((victim == attacker) | self.mix.cross_controls)
        layout: dict[str, tuple[tuple[str, ...], Ints]] = {}
        for horizon, effects in zip(HORIZONS, places["effects"], strict=True):
            layout[horizon] = ("instrument", "pair"), effects[:prices]
        for horizon, effects in zip(HORIZONS, places["effects"], strict=True):
            if self.mix.controls:
                layout[f"control_{horizon}"] = ("control", control_dim), effects[prices:, chosen]
        layout |= {
            "adjustment": (("pair",), places["rest"][0]),
            "error_cov": (("pair",), places["rest"][1]),
            "exog": (("exog_term", "series"), places["exog"]),
            "refused": (("proposal", "refusing"), places["refused"]),
        }
        variables = {
            name: ((*dims, *own), values.take(at, -1)) for name, (own, at) in layout.items()
        }
        market, brand = (self.seen.traits[key].to_numpy() for key in self.spec.keys[:2])
        moves = self.moves[0] & self.moves[1]
        coords: dict[str, Any] = {
            "instrument": list(self.spec.instruments),
            "exog_term": [INTERCEPT, *self.seen.exog.names],
            "pair": np.arange(len(victim)),
            "market": ("pair", market[victim]),
            "victim": ("pair", brand[victim]),
            "attacker": ("pair", brand[attacker]),
            "identified": (("instrument", "pair"), moves[:prices, attacker]),
            "series": np.arange(len(market)),
            "series_market": ("series", market),
            "series_brand": ("series", brand),
        }
        if self.mix.controls:
            coords["control"] = list(self.spec.controls)
            coords["control_identified"] = (
                ("control", control_dim),
                moves[prices:, attacker[chosen]],
            )
        return xr.Dataset(variables, coords)

    def label_population(self, draws: Floats) -> xr.Dataset:
        prices, variables, covariances = self.mix.instruments, Variables(), Variables()
        coords: dict[str, Any] = {
            dim: list(self.spec.instruments) for dim in ("instrument", "instrument_2")
        }
        n_coef = 2 * prices * sum(len(scaling.centre) for scaling in self.term_scalings.values())
        packed = iter(np.split(draws[..., n_coef:], 2 * len(self.term_scalings), axis=-1))
        first = 0
        for level, (centre, spread) in self.term_scalings.items():
            coords[f"{level}_term"] = [INTERCEPT, *getattr(self.seen, level).names]
            for horizon in HORIZONS:
                coef = draws[..., first : first + prices * len(centre)]
                coef = coef.reshape(*draws.shape[:2], prices, len(centre)) / spread
                coef[..., 0] -= coef @ centre
                first += prices * len(centre)
                name = f"{level}_{horizon}"
                variables[name] = (*DRAW, "instrument", f"{level}_term"), coef
                cov = unpack_lower(next(packed), prices)
                covariances[f"{name}_cov"] = symmetric("instrument", cov, "covariance")
        return xr.Dataset(variables | covariances, coords, {"period": self.seen.calendar.period})
