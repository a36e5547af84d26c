"""Whether the data can tell the parameters apart: errors where not, warnings where hardly."""

import numpy as np
import xarray as xr

from mktbayes._utils.errors import DataError, IdentificationWarning, warn
from mktbayes._utils.types import Floats, Ints
from mktbayes.panel import Design, check_rank
from mktbayes.results import scalars
from mktbayes.tobit._data.observations import Observations
from mktbayes.tobit._data.specification import Specification
from mktbayes.tobit._sampler.coefficients import Coefficients

EXTREME_CORRELATION = 0.95
ROWS_AT_ONCE = 1 << 14


def check_design(spec: Specification, seen: Observations, coefficients: Coefficients) -> None:
    if spec.outcome and seen.response.min() == seen.response.max():
        raise DataError(
            f"{str(spec.outcome.response)!r} is {seen.response[0]:g} on every visit. With no "
            "variation in the outcome, use MultivariateProbit."
        )
    centre, spread = coefficients.moderators
    traits = (seen.moderators.values - centre) / spread
    if len(centre):
        # A constant trait is left as ones, to be named as such.
        full = np.column_stack([np.ones(len(traits)), traits + ~traits.any(axis=0)])
        names = ["the constant", *map(repr, seen.moderators.names)]
        check_rank(full.T @ full, names, "the moderators")
    _check_equation(seen, coefficients, traits, seen.selection, np.arange(len(seen.visit)), False)
    if seen.outcome:
        _check_equation(seen, coefficients, traits, seen.outcome, np.flatnonzero(seen.visit), True)


def _check_equation(
    seen: Observations,
    coefficients: Coefficients,
    traits: Floats,
    design: Design,
    rows: Ints,
    outcome: bool,
) -> None:
    """The population's design must have full rank: its columns, and the moderators' products."""
    stores = len(seen.stores)
    mine = np.flatnonzero(coefficients.outcome == outcome)
    mine = mine[np.argsort(coefficients.column[mine])]
    random, spread = mine < coefficients.n_random, coefficients.terms.spread[mine]
    names = [
        f"the intercept of {seen.stores.name}={label}" if seen.stores.name else "the intercept"
        for label in seen.stores
    ] + [repr(name) for name in design.names]
    moderated = [name for name, varies in zip(names, random, strict=True) if varies]
    names += [
        f"the effect of moderator {t!r} on {n}" for t in seen.moderators.names for n in moderated
    ]

    gram = np.zeros((len(names), len(names)))
    for start in range(0, len(rows), ROWS_AT_ONCE):
        part = slice(start, start + ROWS_AT_ONCE)
        x = np.hstack([np.eye(stores)[seen.store[rows[part]]], design.values[part]]) / spread
        x = np.hstack([x, *(t[seen.unit[rows[part]], None] * x[:, random] for t in traits.T)])
        gram += x.T @ x
    check_rank(
        gram, names, "the outcome equation's visits" if outcome else "the selection equation"
    )


def warn_of_data(spec: Specification, seen: Observations) -> None:
    if spec.outcome and set(spec.selection.terms.variables) <= {
        *spec.outcome.terms.variables,
        spec.alternative,
    }:
        warn(
            "The selection equation has no variable of its own, so only the normal shape of the "
            "errors separates selection from the outcome's terms, and chains may be slow. Add a "
            "variable that moves visits but not the outcome, if there is one.",
            IdentificationWarning,
        )
    shared = np.bincount(seen.store, np.bincount(seen.occasion)[seen.occasion] > 1)
    if len(seen.stores) > 1 and not shared.all():
        warn(
            f"{spec.alternative}={seen.stores[int(shared.argmin())]} never shares an occasion with "
            "another, so their errors' correlations rest on the priors. Are its keys, such as the "
            "times, coded like the others'?",
            IdentificationWarning,
        )
    always = np.bincount(seen.store[~seen.visit], minlength=len(seen.stores)) == 0
    if always.any():
        names = ", ".join(f"{spec.alternative}={label}" for label in seen.stores[always])
        warn(
            f"{str(spec.selection.response)!r} is 1 in every row"
            f"{f' with {names}' if spec.alternative else ''}, so its selection intercept and "
            "correlations rest on the priors. An absent row is unobserved: if it means no visit, "
            "add it with a 0.",
            IdentificationWarning,
        )


def warn_of_rescaling(seen: Observations) -> None:
    """A store's own scale shows only against a slope that it shares with another."""
    if len(seen.stores) == 1 or not seen.selection.names:
        return
    has_term = np.array([np.bincount(seen.store, x != 0) > 0 for x in seen.selection.values.T])
    alone = ~has_term[has_term.sum(axis=1) > 1].any(axis=0)
    if alone.any():
        warn(
            f"{seen.stores.name}={seen.stores[alone][0]} shares no selection term with another "
            'alternative, so under identification="rescale" only the product of selection_coef and '
            "selection_coef_factor is identified. The default identification avoids that.",
            IdentificationWarning,
        )


def warn_of_fixed_priors(coefficients: Coefficients, intercept_sd: float) -> None:
    level = coefficients.response.centre[0]
    if abs(level) > 3 * intercept_sd:
        warn(
            f"The outcome's mean, {level:g}, is far outside the unscaled prior on its intercepts "
            f"(sd {intercept_sd:g}), which will pull them toward zero. Use smaller units, a larger "
            "intercept_sd, or scaled priors.",
            IdentificationWarning,
        )


def warn_of_posterior(posterior: xr.Dataset) -> None:
    means = {name: draws.mean() for name, draws in scalars(posterior, ["error_corr"])}
    extreme = [f"{name} = {r:.3f}" for name, r in means.items() if abs(r) > EXTREME_CORRELATION]
    if extreme:
        warn(
            f"A correlation is near 1 or -1: {', '.join(extreme[:3])}. Two equations may repeat "
            "each other, or the outcome may be too skewed for normal errors (try its log).",
            IdentificationWarning,
        )
