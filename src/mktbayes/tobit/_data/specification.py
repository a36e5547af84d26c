"""A model's arguments, parsed and checked against each other."""

from collections.abc import Sequence
from dataclasses import dataclass

from mktbayes._utils.arguments import suggest
from mktbayes.panel import Equation, Terms, parse_equation


@dataclass(frozen=True)
class Specification:
    """The parsed formulas, the key columns, and what varies across units."""

    selection: Equation
    outcome: Equation | None
    unit: str | None
    alternative: str | None
    time: str | None
    # The terms whose slopes vary by unit, each as the set of its factors. With an empty set only
    # the intercepts vary, and with None nothing does.
    random: frozenset[frozenset[str]] | None
    moderators: Terms

    @property
    def keys(self) -> list[str]:
        return [key for key in (self.unit, self.time, self.alternative) if key is not None]

    @property
    def _right_sides(self) -> list[Terms]:
        return [self.selection.terms, *([self.outcome.terms] if self.outcome else [])]

    @property
    def term_variables(self) -> list[str]:
        """The columns on the right of either formula."""
        return list(dict.fromkeys(name for terms in self._right_sides for name in terms.variables))

    @property
    def label_variables(self) -> set[str]:
        """Those of them that a formula treats as labels and not as amounts."""
        return {name for terms in self._right_sides for name in terms.label_variables}

    @property
    def columns(self) -> list[str]:
        """Every column that a formula reads, with repeats."""
        parts = [*(self.outcome or ()), *self.selection, self.moderators]
        return [name for part in parts for name in part.variables]


def specify(
    outcome: str | None,
    selection: str,
    unit: str | None,
    alternative: str | None,
    time: str | None,
    random: str | Sequence[str] | None,
    moderators: str | None,
) -> Specification:
    keys = {"unit": unit, "alternative": alternative, "time": time}
    for name, key in keys.items():
        if not isinstance(key, str | None):
            raise TypeError(f"{name} must be the name of a column, not {key!r}")
        if key is not None and list(keys.values()).count(key) > 1:
            raise ValueError(f"unit, alternative and time must be different columns, not {key!r}")
    if alternative is not None and unit is None and time is None:
        raise ValueError("alternative= needs unit= or time=, to say which rows are one occasion.")
    is_panel = unit is not None and time is not None
    if random == "auto":
        random = "all" if is_panel else None
    if random is not None and not is_panel:
        raise ValueError(
            "Random effects need unit= and time=: with one occasion a unit they cannot be told "
            "from the errors. Give both, or pass random=None."
        )
    if moderators is not None and random is None:
        raise ValueError(
            "moderators= shifts the means of random effects, and this model has none. "
            "Put the traits in the formulas instead."
        )
    visits = parse_equation(selection, "selection")
    spending = None if outcome is None else parse_equation(outcome, "outcome")
    terms = visits.terms.terms | (spending.terms.terms if spending else {})
    return Specification(
        visits,
        spending,
        unit,
        alternative,
        time,
        None if random is None else _random_terms(random, terms),
        Terms.parse("1" if moderators is None else moderators, "moderators"),
    )


def _random_terms(
    random: str | Sequence[str], terms: dict[frozenset[str], str]
) -> frozenset[frozenset[str]]:
    """The terms that `random` names. `terms` maps each of the formulas' to its name."""
    if random in ("all", "intercepts"):
        return frozenset(terms if random == "all" else ())
    if isinstance(random, str) or not isinstance(random, Sequence):
        raise ValueError(
            f'random must be "all", "intercepts", a list of terms or None, not {random!r}'
        )
    chosen: dict[frozenset[str], str] = {}
    for text in random:
        if text != "Intercept":
            plain = frozenset([text])  # a column whose name would need backticks
            chosen |= {plain: text} if plain in terms else Terms.parse(text, "random").terms
    for key, name in chosen.items():
        if key not in terms:
            raise ValueError(
                f"random lists {name!r}, which is not a term of the formulas. "
                + suggest(name, terms.values())
            )
    return frozenset(chosen)
