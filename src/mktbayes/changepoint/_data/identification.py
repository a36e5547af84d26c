"""Identification: exact collinearity is refused, and weak data warned of."""

import numpy as np
from scipy.linalg import qr

from mktbayes._utils.errors import DataError, IdentificationWarning, warn
from mktbayes._utils.types import Floats, Ints
from mktbayes.changepoint._data.observations import Observations
from mktbayes.changepoint._data.specification import Specification
from mktbayes.changepoint._sampler.coefficients import Coefficients
from mktbayes.changepoint._sampler.pooled import first_rows, within_units
from mktbayes.panel import check_rank, standardise_columns

WEAK_F = 10  # Staiger and Stock's rule of thumb
FEW_GROUPS = 10
RARE_STAGE = 0.02  # of the dosed rows
EXTREME_DOSE = 1e6  # times the median: running sums of squares keep four digits of other doses


def check_design(spec: Specification, obs: Observations, coef: Coefficients) -> None:
    """Refuses a constant outcome, and collinear moderators, instruments or terms."""
    if np.ptp(obs.response) == 0:
        raise DataError(f"The outcome {str(spec.response)!r} never varies.")
    traits, terms = (
        standardise_columns(obs.moderators.values),
        standardise_columns(obs.terms.values),
    )
    check_rank(traits.T @ traits, coef.moderator_names, "the moderators")
    if obs.instruments:
        instruments = standardise_columns(obs.instruments.values)
        check_rank(instruments.T @ instruments, coef.instrument_names, "the instruments")
    # A moderator of a random term's coefficient enters the outcome as their interaction.
    random = coef.order[: coef.n_random]
    interactions = (traits[obs.unit, 1:, None] * terms[:, None, random]).reshape(len(terms), -1)
    names = [f"{m} (moderating {r})" for m in coef.moderator_names[1:] for r in coef.random_names]
    used = np.sort(coef.order)
    names = [*(coef.term_names[j] for j in used), *names, spec.treatment]
    design = np.column_stack([terms[:, used], interactions, obs.dose / coef.dose_spread])
    check_rank(design.T @ design, names, "the outcome")


def warn_of_data(spec: Specification, obs: Observations) -> None:
    """Warns of weak instruments, a binary or extreme dose, and too little variation."""
    if obs.group:
        _warn_of_groups(obs)
    if spec.correlated_levels and not np.diff(obs.dose)[np.diff(obs.unit) == 0].any():
        warn(
            f"The dose {spec.treatment!r} never changes within a unit, so its effect cannot be "
            "told from the units' levels. Add periods before entry; or, if treated units would "
            "have had the same levels as the others, as in an experiment, pass "
            'levels="random".',
            IdentificationWarning,
        )
    if spec.endogenous:
        _warn_of_instruments(spec, obs)
    if spec.instruments and np.ptp(obs.dose[obs.dose > 0]) == 0:
        warn(
            f"The dose {spec.treatment!r} is either zero or one amount, but the first stage takes "
            "it for a censored normal, so rho and the effects may be far off. For a treatment that "
            "is simply on or off, pass instruments=None.",
            IdentificationWarning,
        )
    if obs.dose.max() > EXTREME_DOSE * np.median(obs.dose[obs.dose > 0]):
        warn(
            f"The dose reaches {obs.dose.max():g} for {spec.unit}="
            f"{obs.units[obs.unit[obs.dose.argmax()]]}, over a million times its median, so "
            "that unit's later doses are lost in rounding. Correct it, or use log(1 + dose).",
            IdentificationWarning,
        )
    traits = standardise_columns(obs.moderators.values)[obs.treated]
    if np.linalg.matrix_rank(traits, tol=1e-8) < traits.shape[1]:
        warn(
            f"The moderators are constant or collinear among the {len(traits)} treated units, so "
            "what they add to the effects and the response times rests on the priors.",
            IdentificationWarning,
        )


def _warn_of_groups(obs: Observations) -> None:
    assert obs.group is not None
    labels, treated = obs.group.labels, np.unique(obs.group.codes[obs.treated])
    remedy = "The intervals rest on the priors of the shocks, and may be too narrow."
    if len(treated) == 1 and len(labels) > 1:
        warn(
            f"Only one group is treated, {labels.name}={labels[treated[0]]}, so the effect is hard "
            f"to tell from that group's own shocks. {remedy} Check it with fit.placebo().",
            IdentificationWarning,
        )
    if len(labels) < FEW_GROUPS:
        warn(
            f"{labels.name!r} has {len(labels)} group{'s' * (len(labels) > 1)}, and under "
            f"{FEW_GROUPS} say little about how large the groups' shocks can be. {remedy}",
            IdentificationWarning,
        )


def _warn_of_instruments(spec: Specification, obs: Observations) -> None:
    assert obs.instruments
    strength = instrument_strength(obs.dose, obs.instruments.values, obs.terms.values, obs.unit)
    remedy = (
        "Add an instrument that moves the dose within a unit but has no effect of its own on the "
        "outcome, or pass endogenous=False to take the dose for exogenous."
    )
    if strength is None:
        warn(
            f"The instruments ({spec.instruments}) add nothing to the outcome's own terms and the "
            "units' intercepts, so only the model's form tells the dose's effect from rho. "
            + remedy,
            IdentificationWarning,
        )
    elif strength < WEAK_F:
        warn(
            f"The instruments are weak: their first-stage F is {strength:.1f}, under {WEAK_F}, "
            "given the outcome's own terms and the units' intercepts. The effects and rho lean on "
            "the model's form. " + remedy,
            IdentificationWarning,
        )


def instrument_strength(
    dose: Floats, instruments: Floats, terms: Floats, unit: Ints
) -> float | None:
    """The first-stage F of what the instruments add within units, or None if that is nothing.

    It is the lower of the usual F and Montiel Olea and Pflueger's effective F, clustered by unit.
    """

    def basis(values: Floats, known: Floats) -> Floats:
        """An orthonormal basis of what `values` add, within units, to the basis `known`."""
        demeaned = within_units(standardise_columns(values), unit) / np.sqrt(len(unit))
        columns, factor, _ = qr(
            demeaned - known @ (known.T @ demeaned), mode="economic", pivoting=True
        )
        return np.asarray(columns[:, np.abs(np.diag(factor)) > 1e-7])

    controls = basis(terms, np.empty((len(unit), 0)))
    added = basis(instruments, controls)
    if not added.shape[1]:
        return None
    residual = within_units(dose[:, None] / dose.max(), unit)[:, 0]
    explained = added.T @ residual
    residual = residual - added @ explained - controls @ (controls.T @ residual)
    df = max(1, len(unit) - (unit[-1] + 1) - controls.shape[1] - added.shape[1])
    scores = np.add.reduceat(added * residual[:, None], first_rows(unit))
    noise = max(added.shape[1] * (residual @ residual) / df, (scores**2).sum(), 1e-300)
    return float(explained @ explained / noise)


def warn_of_fixed_priors(obs: Observations, coef_sd: float) -> None:
    """Warns if unscaled priors are far too tight for the data's units of measure."""
    for name, size in [("outcome", np.abs(obs.response).mean()), ("dose", obs.dose.max())]:
        if size > 3 * coef_sd:
            warn(
                f"The {name} reaches {size:g}, far outside the unscaled prior on its coefficients "
                f"(sd {coef_sd:g}), which will pull them toward zero. Use larger units of measure, "
                "a larger coef_sd, or scaled priors.",
                IdentificationWarning,
            )
