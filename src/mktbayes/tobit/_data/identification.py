"""Identification checks: errors where the data cannot identify the model, warnings where weakly."""

import numpy as np
import xarray as xr

from mktbayes._utils.errors import DataError, DataWarning, IdentificationWarning, warn
from mktbayes._utils.types import Floats
from mktbayes.panel import Design, check_rank
from mktbayes.results import ess, scalars
from mktbayes.tobit._data.observations import Observations
from mktbayes.tobit._data.specification import Specification
from mktbayes.tobit._sampler.coefficients import Coefficients

EXTREME_CORRELATION = 0.95
SETTLED_ESS = 50  # in one chain, beyond which it has explored its own mode
ROWS_AT_ONCE = 4096


def check_design(spec: Specification, observed: Observations, coefficients: Coefficients) -> None:
    """Refuse a constant outcome, and collinear terms or moderators."""
    if spec.outcome and observed.response.min() == observed.response.max():
        raise DataError(
            f"{str(spec.outcome.response)!r} is {observed.response[0]:g} on every visit. With no "
            "variation in the outcome, use MultivariateProbit."
        )
    centre, spread = coefficients.moderators
    moderators = (observed.moderators.values - centre) / spread
    if len(centre):
        # Centring makes a constant moderator zero. As ones, the error blames the constant.
        with_constant = np.column_stack(
            [np.ones(len(moderators)), moderators + ~moderators.any(axis=0)]
        )
        names = ["the constant", *map(repr, observed.moderators.names)]
        check_rank(with_constant.T @ with_constant, names, "the moderators")
    _check_equation(observed, coefficients, moderators, observed.selection, outcome=False)
    if observed.outcome:
        _check_equation(observed, coefficients, moderators, observed.outcome, outcome=True)


def _check_equation(
    observed: Observations,
    coefficients: Coefficients,
    moderators: Floats,
    design: Design,
    *,
    outcome: bool,
) -> None:
    """Refuse an equation whose design for the population's coefficients lacks full rank.

    That design has the intercepts, the terms, and each moderator times each that varies by unit.
    """
    rows = np.flatnonzero(observed.visit) if outcome else np.arange(len(observed.visit))
    stores = observed.stores
    chosen = np.flatnonzero(coefficients.outcome == outcome)
    chosen = chosen[np.argsort(coefficients.column[chosen])]
    random, spread = chosen < coefficients.n_random, coefficients.terms.spread[chosen]
    names = [
        f"the intercept of {stores.name}={label}" if stores.name else "the intercept"
        for label in stores
    ] + [repr(name) for name in design.names]
    moderated = [name for name, varies in zip(names, random, strict=True) if varies]
    names += [
        f"the effect of moderator {t!r} on {n}"
        for t in observed.moderators.names
        for n in moderated
    ]

    gram = np.zeros((len(names), len(names)))
    for start in range(0, len(rows), ROWS_AT_ONCE):
        part = slice(start, start + ROWS_AT_ONCE)
        dummies = observed.store[rows[part]] == np.arange(len(stores))[:, None]
        x = np.vstack([dummies, design.values[part].T])  # column x row
        x /= spread[:, None]
        if moderators.size:
            x = np.vstack([x, *(t[observed.unit[rows[part]]] * x[random] for t in moderators.T)])
        gram += x @ x.T
    check_rank(
        gram, names, "the outcome equation's visits" if outcome else "the selection equation"
    )


def warn_of_data(spec: Specification, observed: Observations) -> None:
    """Warn of a binary outcome, no exclusion restriction, and a store always alone or visited."""
    y = observed.response
    if spec.outcome and np.all((y == y.min()) | (y == y.max())):
        warn(
            f"{str(spec.outcome.response)!r} is only ever {y.min():g} or {y.max():g}, but the "
            "Tobit takes its outcome for normal, which biases the slopes and the correlation. For "
            "a yes or no that is seen only when selected, use MultivariateProbit: the manual's "
            'page on the Tobit shows how, under "A probit with selection".',
            DataWarning,
        )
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
    store, stores = observed.store, observed.stores
    n_shared = np.bincount(store, np.bincount(observed.occasion)[observed.occasion] > 1)
    if len(stores) > 1 and not n_shared.all():
        warn(
            f"{spec.alternative}={stores[int(n_shared.argmin())]} never shares an occasion with "
            "another, so their errors' correlations rest on the priors. Are its keys, such as the "
            "times, coded like the others'?",
            IdentificationWarning,
        )
    always_visited = np.bincount(store[~observed.visit], minlength=len(stores)) == 0
    if always_visited.any():
        names = ", ".join(f"{spec.alternative}={label}" for label in stores[always_visited])
        warn(
            f"{str(spec.selection.response)!r} is 1 in every row"
            f"{f' with {names}' if spec.alternative else ''}, so its selection intercept and "
            "correlations rest on the priors. An absent row is unobserved: if it means no visit, "
            "add it with a 0.",
            IdentificationWarning,
        )


def warn_of_rescaling(observed: Observations) -> None:
    """Under "rescale", only a slope shared with another store identifies a store's scale."""
    stores = observed.stores
    if len(stores) == 1 or not observed.selection.names:
        return
    has_term = np.array(
        [np.bincount(observed.store, x != 0) > 0 for x in observed.selection.values.T]
    )
    alone = ~has_term[has_term.sum(axis=1) > 1].any(axis=0)
    if alone.any():
        warn(
            f"{stores.name}={stores[alone][0]} shares no selection term with another "
            'alternative, so under identification="rescale" only the product of selection_coef and '
            "selection_coef_factor is identified. The default identification avoids that.",
            IdentificationWarning,
        )


def warn_of_fixed_priors(coefficients: Coefficients, intercept_sd: float) -> None:
    """Warn where an unscaled prior on the intercepts is far from the outcome's mean."""
    mean = coefficients.response.centre[0]
    if abs(mean) > 3 * intercept_sd:
        warn(
            f"The outcome's mean, {mean:g}, is far outside the unscaled prior on its intercepts "
            f"(sd {intercept_sd:g}), which will pull them toward zero. Use smaller units, a larger "
            "intercept_sd, or scaled priors.",
            IdentificationWarning,
        )


def explain_modes(posterior: xr.Dataset) -> str | None:
    """Name the visit-outcome correlations at which well-mixed chains have settled far apart."""
    if "error_sd" not in posterior:
        return None
    labels, stores = posterior["equation"].to_numpy(), posterior.sizes["alternative"]
    found = []
    for s in range(stores):
        chains = posterior["error_corr"].to_numpy()[:, :, s, stores + s]
        settled = [chain for chain in chains if ess(chain[None]) >= SETTLED_ESS]
        low, middle, high = np.transpose(
            [np.quantile(chain, [0.005, 0.5, 0.995]) for chain in settled] or [[0, 0, 0]]
        )
        if low.max() > high.min():
            found.append(
                f"error_corr[{labels[s]}, {labels[stores + s]}] (chains at {middle.min():.2f} and "
                f"at {middle.max():.2f})"
            )
    if not found:
        return None
    return (
        f"But the data do not identify {' or '.join(found)}. A skewed outcome and selection look "
        "alike there, so the posterior has several modes, and a longer run seldom joins them. "
        "Compare the chains' slopes with fit.plot_trace() before you use them. Add a variable that "
        "moves those visits alone, or hold the correlations near zero with "
        "Priors(error_cov=LKJ(concentration=...))."
    )


def warn_of_posterior(posterior: xr.Dataset) -> None:
    """Warn of error correlations whose posterior mean is near 1 or -1."""
    means = {name: draws.mean() for name, draws in scalars(posterior, ["error_corr"])}
    extreme = [f"{name} = {r:.3f}" for name, r in means.items() if abs(r) > EXTREME_CORRELATION]
    if extreme:
        warn(
            f"A correlation is near 1 or -1: {', '.join(extreme[:3])}. If both equations are for "
            "visits, those alternatives go together: merge them, or fit the one that you need. "
            "Otherwise the outcome may be too skewed for normal errors (try its log).",
            IdentificationWarning,
        )
