"""From checked data to a sampler and its labeller, for each kind of dynamics."""

import numpy as np

from mktbayes._core import LANES, MOST_LANES
from mktbayes._utils.types import Bools, Floats
from mktbayes.error_correction._data.identification import (
    check_sales_vary,
    find_slow_sellers,
    warn_of_constants,
    warn_of_flat_sales,
    warn_of_gaps,
)
from mktbayes.error_correction._data.market import long_absences
from mktbayes.error_correction._data.observations import Observations
from mktbayes.error_correction._data.specification import Specification
from mktbayes.error_correction._priors import Priors
from mktbayes.error_correction._sampler import layout as full_layout
from mktbayes.error_correction._sampler.cross_products import (
    ROUNDING_RMS,
    find_cross_products,
    independent_columns,
)
from mktbayes.error_correction._sampler.labeller import ErrorCorrectionLabeller
from mktbayes.error_correction._sampler.layout import PredictorCounts
from mktbayes.error_correction._sampler.own import layout as own_layout
from mktbayes.error_correction._sampler.own.columns import (
    Columns,
    Matrix,
    centred,
    list_matrices,
    typical_variances,
    weekly_columns,
)
from mktbayes.error_correction._sampler.own.labeller import OwnDynamicsLabeller
from mktbayes.error_correction._sampler.own.sampler import OwnDynamicsSampler, make_own_sampler
from mktbayes.error_correction._sampler.sampler import ErrorCorrectionSampler, make_sampler
from mktbayes.panel import Scaling, find_scaling, standardise
from mktbayes.sampling import Sampler, in_most_lanes, pays_to_widen


def prepare_full(
    spec: Specification, observations: Observations, priors: Priors, may_widen: bool
) -> tuple[Sampler, ErrorCorrectionLabeller]:
    predictors, scales = _count_and_scale(spec, observations)
    cross_products = [find_cross_products(market, scales) for market in observations.markets]
    n_shared = predictors.instruments + predictors.controls * predictors.cross_controls
    varies = np.concatenate(
        [m.varies(n, n_shared) for m, n in zip(cross_products, observations.n_brands, strict=True)],
        axis=2,
    )
    check_sales_vary(spec, observations, varies[0, 0])
    warn_of_constants(spec, varies[0, 1:])
    warn_of_gaps(spec, observations)
    scalings, own, cross = _second_level(observations)

    def in_lanes(lanes: int) -> ErrorCorrectionSampler:
        scale = priors.error_cov.scale
        layout = full_layout.lay_out(cross_products, predictors, own, cross, scale, lanes)
        return make_sampler(layout, observations.labels, spec.instruments, priors, spec.exact)

    narrow, (brands, counts) = in_lanes(LANES), np.unique(observations.n_brands, return_counts=True)
    # Small markets gain little, since their sweep is mostly the second level's.
    widen = may_widen and narrow.layout.in_scans and pays_to_widen(counts, brands**4)
    return (
        in_most_lanes(narrow, in_lanes(MOST_LANES)) if widen else narrow,
        ErrorCorrectionLabeller(spec, observations, predictors, scales, scalings, varies[:, 1:]),
    )


def prepare_own(
    spec: Specification, observations: Observations, priors: Priors, may_widen: bool
) -> tuple[Sampler, OwnDynamicsLabeller]:
    (predictors, scales), markets = _count_and_scale(spec, observations), observations.markets
    matrices = list_matrices(predictors, any(long_absences(m.present).any() for m in markets))
    columns = [
        centred(weekly_columns(m, observations.deals, scales, matrices, predictors.instruments), m)
        for m in markets
    ]
    weeks = [pair[0] for pair in columns]
    varies = np.concatenate([_varies(part, matrices, predictors) for part in weeks], axis=2)
    in_short_markets = [_varies_in_a_short_market(part, predictors) for part in weeks]
    warn_of_constants(spec, varies[0] | np.hstack(in_short_markets))
    slow = find_slow_sellers(spec, observations)
    warn_of_flat_sales(spec, observations, slow)
    scalings, own, cross = _second_level(observations)
    lasting = [
        number
        for number, m in enumerate(matrices)
        if m.long_run and m.group >= 0 and (m.predictor < 0 or not observations.deals[m.predictor])
    ]
    variances = typical_variances(weeks)

    def in_lanes(lanes: int) -> OwnDynamicsSampler:
        layout = own_layout.lay_out(
            columns, variances, matrices, lasting, predictors, own, cross, lanes
        )
        return make_own_sampler(layout, observations.labels, spec.instruments, priors)

    narrow = in_lanes(LANES)
    widen = may_widen and pays_to_widen(narrow.layout.n_items, narrow.layout.n_items)
    return (
        in_most_lanes(narrow, in_lanes(MOST_LANES)) if widen else narrow,
        OwnDynamicsLabeller(
            spec, observations, predictors, scales, scalings, varies, matrices, slow
        ),
    )


def _count_and_scale(
    spec: Specification, observations: Observations
) -> tuple[PredictorCounts, Floats]:
    """Controls are scaled over all markets, so that their prior does not depend on their units."""
    k = len(spec.instruments)
    scales = np.ones(k + len(spec.controls))
    if spec.controls:
        controls = [m.predictors[:, k:].swapaxes(1, 2)[m.present] for m in observations.markets]
        scales[k:] = find_scaling(np.vstack(controls)).spread
    return PredictorCounts(k, len(spec.controls), spec.cross_controls), scales


def _second_level(observations: Observations) -> tuple[dict[str, Scaling], Floats, Floats]:
    """The terms' scalings by level, and the own and the cross pairs' standardised designs."""
    designs = {"own": observations.own} | (
        {"cross": observations.cross} if observations.cross else {}
    )
    scalings = {level: find_scaling(d.values).with_constant() for level, d in designs.items()}
    terms = {level: standardise(d.values, scalings[level]) for level, d in designs.items()}
    return scalings, terms["own"], terms.get("cross", np.empty((0, 0)))


def _varies(weeks: Columns, matrices: list[Matrix], predictors: PredictorCounts) -> Bools:
    """(change, lag) x predictor x item, as `CrossProducts.varies` has it."""
    (k, c, _), (n, n_weeks, _) = predictors, weeks.own.shape
    own = ROUNDING_RMS**2 * n_weeks < np.square(weeks.own[..., 3:]).sum(axis=1).T
    varies = np.concatenate([own[2 * c :].reshape(2, k, n), own[: 2 * c].reshape(2, c, n)], axis=1)
    for horizon in (0, 1):
        shared = [j for j, m in enumerate(matrices) if m.long_run == horizon and m.predictor >= 0]
        values = weeks.rivals[:, shared[0] * n : (shared[-1] + 1) * n]
        independent = independent_columns(values.T @ values, n_weeks)
        varies[horizon, : len(shared)] &= independent.reshape(-1, n)
    return varies


def _varies_in_a_short_market(weeks: Columns, predictors: PredictorCounts) -> Bools:
    """predictor x item: whether it changes apart from that item's others, if the market has too few
    weeks for all its items' predictors. Those are then collinear however freely they move."""
    (k, c, cross_controls), (n, n_weeks, _) = predictors, weeks.own.shape
    if n * (k + c * cross_controls) <= n_weeks - weeks.seasons.shape[1]:
        return np.zeros((k + c, n), bool)
    changes = weeks.own[..., 3 + np.append(2 * c + np.arange(k), np.arange(c))]
    return np.column_stack([independent_columns(item.T @ item, n_weeks) for item in changes])
