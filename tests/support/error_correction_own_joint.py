"""The joint-distribution test's experiment for own dynamics, on tiny ragged markets.

It also holds the model in plain NumPy, written from the manual's equations.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

import mktbayes as mb
from mktbayes.error_correction._data.market import Market, filled, long_absences
from mktbayes.error_correction._data.scanner import Grid
from mktbayes.error_correction._sampler.layout import PredictorCounts
from mktbayes.error_correction._sampler.own.columns import list_matrices, weekly_columns
from mktbayes.error_correction._sampler.own.layout import MAX_FACTORS, lay_out
from mktbayes.error_correction._sampler.own.sampler import make_own_sampler
from mktbayes.priors import HalfT, InverseWishart
from mktbayes.sampling import Record, WideSampler, check_settings
from support.error_correction_joint import INSTRUMENTS, TERM_PRIORS, log_sds_and_correlations
from support.joint import draw_covariance

SWEEPS = 4
PERIODS = np.array([0, 1, 2, 3, 4, 5, 7, 8, 9, 10])


@dataclass(frozen=True)
class Variant:
    items: tuple = (3, 2)
    instruments: int = 2
    controls: int = 1
    cross_controls: bool = False
    absence: bool = True
    slow: bool = True
    between_cov: object = HalfT(scale=0.5, df=5)
    term_priors: bool = False


VARIANTS = {
    "ragged": Variant(term_priors=True),
    "six items, three factors": Variant(items=(6, 1), controls=0, slow=False),
    "cross controls, inverse Wishart": Variant(
        items=(4,),
        instruments=1,
        cross_controls=True,
        absence=False,
        between_cov=InverseWishart(scale=0.5, extra_df=3),
    ),
    "three instruments": Variant(items=(2, 2), instruments=3, controls=0),
}


def ragged_market(rng, n, n_predictors):
    present = rng.random((len(PERIODS), n)) > 0.15
    present[:, 0] = np.arange(len(PERIODS)) < 6
    present[:2] = True
    if n > 2:
        present[:, -1] = np.arange(len(PERIODS)) == 4  # an item without a transition
    predictors = rng.normal(0.3, 1, (len(PERIODS), n_predictors, n))
    return Market(
        Grid(pd.RangeIndex(n), PERIODS, present - 1, None, None),
        None,
        np.where(present[:, None], predictors, np.nan),
        np.column_stack([np.ones(len(PERIODS)), rng.normal(0.5, 1, len(PERIODS))]),
    )


class Experiment:
    """Call it with a generator for one replicate. `tamper` may spoil the sampler."""

    def __init__(self, variant, tamper=lambda sampler: sampler, wide=False):
        self.wide = wide
        self.variant, self.tamper = variant, tamper
        self.k, self.c = variant.instruments, variant.controls
        self.predictors = PredictorCounts(self.k, self.c, variant.cross_controls)
        self.matrices = list_matrices(self.predictors, variant.absence)
        self.priors = mb.error_correction.Priors(
            coef_sd=0.6, between_cov=variant.between_cov, control_sd=0.7, adjustment_sd=0.45,
            exog_sd=0.8, error_cov=InverseWishart(scale=1.5, extra_df=3),
            terms=TERM_PRIORS if variant.term_priors else None,
        )  # fmt: skip
        rng, items = np.random.default_rng(0), np.array(variant.items)
        self.markets = [ragged_market(rng, n, self.k + self.c) for n in items]
        self.deals = np.arange(self.k + self.c) == 0
        self.own_terms, self.cross_terms = (
            np.column_stack([np.ones(n), rng.normal(size=n)])
            for n in (items.sum(), (items * (items - 1)).sum())
        )
        self.typical = [rng.uniform(0.3, 0.8, n) for n in items]
        self.rivals = max(1, (items * (items - 1)).sum() / items.sum())
        self.first_item = np.cumsum(items) - items
        self.first_pair = np.cumsum(items * (items - 1)) - items * (items - 1)

    def __call__(self, rng):
        truth = self.draw_parameters(rng)
        sales = [self.draw_sales(rng, truth, number) for number in range(len(self.markets))]
        return self.statistics(truth, sales), self.statistics(self.run(rng, truth, sales), sales)

    def draw_parameters(self, rng):
        priors, k, truth = self.priors, self.k, {}
        for h in (0, 1):
            truth[f"own_{h}"], truth[f"own_{h}_scale"] = draw_covariance(rng, priors.between_cov, k)
        for g, size in enumerate([k, k] + [1] * self.variant.absence):
            cov, scale = draw_covariance(rng, priors.between_cov, size)
            truth[f"between_{g}"], truth[f"between_{g}_scale"] = (
                cov / self.rivals,
                scale / self.rivals,
            )
        n_pooled = sum(m.group >= 0 for m in self.matrices)
        truth["population"] = rng.normal(0, priors.coef_sd, 4 * k)
        truth["cross_population"] = rng.normal(0, priors.coef_sd / self.rivals, 2 * n_pooled)
        if self.variant.term_priors:
            own, cross = TERM_PRIORS["own_long_run:b"], TERM_PRIORS["cross_immediate:b"]
            truth["population"][k + 1] = rng.normal(own.mean, own.sd)
            truth["cross_population"][2] = rng.normal(cross.mean, cross.sd)
        truth["markets"] = []
        for n, typical in zip(self.variant.items, self.typical, strict=True):

            def normal(name, *shape):
                cholesky = np.linalg.cholesky(truth[name])
                return np.tensordot(cholesky, rng.normal(size=(len(cholesky), *shape)), 1)

            groups = [normal(f"between_{g}", n, n) for g in range(2 + self.variant.absence)]
            control_sd = priors.control_sd / self.rivals**0.5
            persistence = rng.normal(0, priors.adjustment_sd, 10 * n)
            chi_squares = rng.chisquare(1 + priors.error_cov.extra_df, n)
            truth["markets"].append(
                {  # the item, or the victim, is last in each
                    "cross": np.stack([
                        groups[m.group][m.position] if m.group >= 0
                        else rng.normal(0, control_sd, (n, n))
                        for m in self.matrices
                    ]),
                    "deviation": np.vstack([normal("own_0", n), normal("own_1", n)]),
                    "nuisance": np.vstack([
                        rng.normal(0, priors.exog_sd, (2, n)),
                        rng.normal(0, priors.control_sd, (2 * self.c, n)),
                    ]),
                    "adjustment": persistence[np.abs(persistence) < 1][:n] - 1,
                    "variance": priors.error_cov.scale * typical / chi_squares,
                    "loadings": rng.normal(size=(min(n // 2, MAX_FACTORS), n)) * typical**0.5,
                }
            )  # fmt: skip
        return truth

    def effects(self, parameters, number):
        """horizon x predictor x attacker x victim, and the absences' attacker x victim."""
        own, n, k, c = parameters["markets"][number], self.variant.items[number], self.k, self.c
        terms = np.zeros((n, n, 2))
        terms[~np.eye(n, dtype=bool)] = self.cross_terms[self.first_pair[number] :][: n * (n - 1)]
        coef = iter(parameters["cross_population"].reshape(-1, 2))
        effects, absence = np.zeros((2, k + c, n, n)), np.zeros((n, n))
        for matrix, deviation in zip(self.matrices, own["cross"], strict=True):
            target = (
                absence if matrix.predictor < 0 else effects[1 * matrix.long_run, matrix.predictor]
            )
            target += deviation + ((terms @ next(coef)).T if matrix.group >= 0 else 0)
        means = self.own_terms[self.first_item[number] :][:n] @ parameters["population"].reshape(
            2, -1
        )
        effects[:, :k, range(n), range(n)] += (means.T + own["deviation"]).reshape(2, k, n)
        effects[:, k:, range(n), range(n)] += own["nuisance"][2:].reshape(2, c, n)
        return effects, absence

    def drifts(self, parameters, number):
        """week x item: the mean of log sales, but for (1 + adjustment) times last week's."""
        market, own = self.markets[number], parameters["markets"][number]
        effects, absence = self.effects(parameters, number)
        immediate, long_run = np.einsum(
            "hkji,tkj->hti", effects, filled(market.predictors, self.deals)
        )
        target = np.roll(long_run, 1, axis=0) + long_absences(market.present) @ absence
        change = immediate - np.roll(immediate, 1, axis=0)
        return market.exog @ own["nuisance"][:2] + change - own["adjustment"] * target

    def draw_sales(self, rng, parameters, number):
        market, own = self.markets[number], parameters["markets"][number]
        drifts, sales = self.drifts(parameters, number), rng.normal(size=market.present.shape)
        for week, observed in zip(market.grid.transition_ends, market.observed, strict=True):
            error = rng.normal(size=len(own["loadings"])) @ own["loadings"]
            error = error + rng.normal(0, own["variance"] ** 0.5)
            new = (1 + own["adjustment"]) * sales[week - 1] + drifts[week] + error
            sales[week, observed] = new[observed]
        return np.where(market.present, sales, np.nan)

    def run(self, rng, truth, sales):
        """The parameters after SWEEPS sweeps from `truth`. No column is centred or scaled, since
        that would make the priors depend on the data."""
        columns = [
            weekly_columns(
                m._replace(log_sales=y), self.deals, np.ones(self.k + self.c), self.matrices, self.k
            )
            for m, y in zip(self.markets, sales, strict=True)
        ]
        slow = [
            j
            for j, m in enumerate(self.matrices)
            if m.long_run and m.group >= 0 and self.variant.slow
        ]
        in_lanes = partial(
            lay_out, [(part, part) for part in columns], self.typical, self.matrices, slow,
            self.predictors, self.own_terms, self.cross_terms,
        )  # fmt: skip
        sampler = self.tamper(
            make_own_sampler(in_lanes(4), None, INSTRUMENTS[: self.k], self.priors)
        )
        if self.wide:
            sampler = WideSampler(sampler, replace(sampler, layout=in_lanes(8)))
        state = sampler.start(rng) | {n: v.copy() for n, v in truth.items() if n != "markets"}
        state["streams"] = rng.integers(2**64, size=(sampler.n_streams, 16), dtype=np.uint64)
        for number, market in enumerate(truth["markets"]):
            for name, values in market.items():
                for item, place in enumerate(self.places(state, number, name)):
                    place[...] = values[..., item].reshape(place.shape)
        record = Record(check_settings(1, SWEEPS, 1, 1, 0, 0), sampler.n_unit_values)
        out = np.empty((1, sampler.n_population_values))
        assert sampler.open(state, record, 1).advance(SWEEPS, out) is None
        markets = [
            {
                name: np.stack(self.places(state, number, name), -1).reshape(values.shape)
                for name, values in market.items()
            }
            for number, market in enumerate(truth["markets"])
        ]
        return state | {"markets": markets}

    def places(self, state, number, name):
        """Each item's part of the state."""
        items = self.variant.items
        array = state[name] if name == "deviation" else state[f"{name}_{number}"]
        first = sum(-(-n // 4) for n in items[:number]) * (name == "deviation")
        array = array.swapaxes(0, 1) if name == "cross" else array
        return [array[first + item // 4, ..., item % 4] for item in range(items[number])]

    def statistics(self, parameters, sales):
        """The parameters, how widely they spread, and how well they fit the data."""
        out = {name: parameters[name] for name in ("population", "cross_population")}
        first = parameters["markets"][0]
        for h in (0, 1):
            spread = first["deviation"].reshape(2, self.k, -1)[h]
            out |= spread_of(f"own_{h}", parameters, spread)
        for g in range(2 + self.variant.absence):
            spread = first["cross"][[m.group == g for m in self.matrices]]
            out |= spread_of(f"between_{g}", parameters, spread.reshape(len(spread), -1))
        out["effects"], out["absence"] = (part[..., :2] for part in self.effects(parameters, 0))
        out["effects"] = out["effects"][:, : self.k + self.c * self.variant.cross_controls]
        if not self.variant.absence:
            del out["absence"]
        for number, (market, own) in enumerate(
            zip(self.markets, parameters["markets"], strict=True)
        ):
            y, ends = sales[number], market.grid.transition_ends
            errors = y[ends] - (1 + own["adjustment"]) * y[ends - 1]
            errors = np.nan_to_num(errors - self.drifts(parameters, number)[ends])
            cov = own["loadings"].T @ own["loadings"] + np.diag(own["variance"])
            whitened = np.linalg.solve(np.linalg.cholesky(cov), errors[0])
            active = market.observed.any(axis=0)
            out |= {f"{name} {number}": own[name] for name in ("nuisance", "adjustment")}
            out[f"variance {number}"] = np.log(own["variance"])
            out[f"errors {number}"] = log_sds_and_correlations(cov)
            out[f"first error {number}"] = whitened[active]
            out[f"squares {number}"] = np.log(
                (errors**2).sum(axis=0)[active] / np.diag(cov)[active]
            )
        return out


def spread_of(name, parameters, deviations):
    whitened = np.linalg.solve(np.linalg.cholesky(parameters[name]), deviations)
    return {
        name: log_sds_and_correlations(parameters[name]),
        f"spread {name}": np.log((whitened**2).mean(axis=1)),
    }
