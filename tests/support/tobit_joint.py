"""The Tobit's joint-distribution test (support/joint.py), on a tiny panel.

Each replicate draws parameters from the prior and data given them, and runs the compiled sweep from
that point. A correct sweep leaves the distribution of every statistic unchanged.
"""

import dataclasses
from dataclasses import dataclass
from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import mktbayes as mb
from mktbayes.panel import Design
from mktbayes.priors import LKJ, HalfT, InverseWishart, Normal
from mktbayes.sampling import Record, WideSampler, check_settings
from mktbayes.tobit._data.observations import Observations
from mktbayes.tobit._data.specification import specify
from mktbayes.tobit._sampler.coefficients import arrange_coefficients
from mktbayes.tobit._sampler.layout import arrange, lay_out, list_occasions
from mktbayes.tobit._sampler.move import NO_MOVE
from mktbayes.tobit._sampler.sampler import make_sampler
from mktbayes.tobit._sampler.sweep_plan import SweepPlan
from support.joint import draw_covariance

SWEEPS = 15
upper = cache(np.triu_indices)
HALF_T = HalfT(scale=0.6, df=5)
WITH_BARRIER = LKJ(concentration=1.5, barrier=0.4, scale=0.8)
WISHART = InverseWishart(scale=1.5, extra_df=4)
TERM_PRIORS = {"outcome:a": Normal(0.7, 0.3), "selection:b": Normal(-0.6, 0.2)}


@dataclass(frozen=True)
class Variant:
    """A model, a panel's shape, and the paths through the sweep that are forced on it."""

    stores: int = 2
    weeks: tuple = (6, 5, 4, 3, 1)  # of each household
    outcome: bool = True
    terms: tuple = ("a", "b")
    random: object = ("a",)
    moderator: bool = False
    absent: float = 0.0  # the probability that a row is missing
    error_cov: object = WITH_BARRIER
    unit_cov: object = HALF_T
    rescale: bool = False
    move: bool = True  # whether each sweep ends with the Hamiltonian move
    max_coordinates: int = 400  # of that move
    ridge_moves: int = 0
    censored_rounds: int = 0
    tabulated: bool = False
    shared: int = 0  # how many terms have the same values in both equations
    term_priors: bool = False

    @property
    def n_fixed(self):
        """How many selection errors have their variance fixed at one."""
        return int(self.error_cov is not WISHART) if self.rescale else self.stores


VARIANTS = {
    "tobit": Variant(
        moderator=True, absent=0.15, tabulated=True, shared=1, ridge_moves=1, censored_rounds=2
    ),
    "tobit, three stores, all random": Variant(stores=3, random="all", error_cov=LKJ()),
    "tobit, inverse Wishart": Variant(error_cov=WISHART, unit_cov=WISHART, random="all"),
    "tobit, half-t errors, moving few coefficients": Variant(
        stores=3, error_cov=HALF_T, random="intercepts", absent=0.1, max_coordinates=33
    ),
    "tobit, long histories": Variant(weeks=(12, 10, 9, 9, 4), moderator=True, term_priors=True),
    "tobit, ridges": Variant(random="all", move=False, ridge_moves=4),
    "tobit, ridges, inverse Wishart": Variant(unit_cov=WISHART, move=False, ridge_moves=4),
    "tobit, censored intercepts": Variant(
        moderator=True, absent=0.15, move=False, censored_rounds=4
    ),
    "tobit, rescale": Variant(rescale=True, error_cov=WISHART, tabulated=True, censored_rounds=1),
    "tobit, rescale, LKJ": Variant(rescale=True),
    "heckman": Variant(stores=1, weeks=(1,) * 14, random=None),
    "probit": Variant(
        stores=3, outcome=False, error_cov=HALF_T, moderator=True, absent=0.15, ridge_moves=1
    ),
    "probit, rescale": Variant(stores=3, outcome=False, error_cov=HALF_T, rescale=True),
    "probit, over-relaxed": Variant(stores=3, outcome=False, tabulated=True, censored_rounds=2),
    "probit, over-relaxed, pooled": Variant(
        stores=4, weeks=(1,) * 14, outcome=False, terms=(), random=None, error_cov=HALF_T,
        move=False,
    ),
}  # fmt: skip


class Experiment:
    """Call it with a generator for one replicate's statistics, before and after the sweeps.

    `tamper` may return a deliberately wrong sampler, which the test must then catch.
    """

    def __init__(self, variant, tamper=lambda sampler: sampler, wide=False):
        self.variant, self.tamper, self.wide = variant, tamper, wide
        rng = np.random.default_rng(0)
        self.unit_of_occasion = np.repeat(np.arange(len(variant.weeks)), variant.weeks)
        self.present = rng.random((len(self.unit_of_occasion), variant.stores)) >= variant.absent
        self.present[~self.present.any(axis=1), 0] = True
        self.x = rng.normal(
            0.3 + bool(variant.ridge_moves), 0.8, (2, *self.present.shape, len(variant.terms))
        )
        self.x[1, ..., : variant.shared] = self.x[0, ..., : variant.shared]
        self.traits = rng.normal(1, 1, (len(variant.weeks), int(variant.moderator)))
        terms = " + ".join(("1", *variant.terms))
        self.spec = specify(
            f"y ~ {terms}" if variant.outcome else None, f"visit ~ {terms}", "unit", "store",
            "week", variant.random, "trait" if variant.moderator else None,
        )  # fmt: skip
        self.priors = mb.tobit.Priors(
            intercept_sd=0.7, coef_sd=0.5, scaled=False, error_cov=variant.error_cov,
            intercept_cov=variant.unit_cov, coef_cov=variant.unit_cov,
            terms=TERM_PRIORS if variant.term_priors else None,
        )  # fmt: skip
        everything = np.ones((len(self.present), 2 * variant.stores))
        self.coefficients = arrange_coefficients(self.spec, self.observe(everything), scaled=False)

    def __call__(self, rng):
        truth = self.draw_parameters(rng)
        noise = rng.normal(size=(len(self.present), len(truth["errors"])))
        latent = self.fitted(truth) + noise @ np.linalg.cholesky(truth["errors"]).T
        after, utility = self.run(rng, truth, latent)
        stores = self.variant.stores
        visits = latent[:, :stores] > 0
        assert ((utility > 0) == visits)[self.present].all()
        return (
            self.statistics(truth, latent, visits),
            self.statistics(after, np.hstack([utility, latent[:, stores:]]), visits),
        )

    def draw_parameters(self, rng):
        variant, coef = self.variant, self.coefficients
        sd = np.full(coef.n_population, self.priors.coef_sd)
        sd[: coef.n_intercepts] = self.priors.intercept_sd
        truth = {"population": rng.normal(0, sd)}
        for name, prior in self.priors.terms or ():
            equation, term = name.split(":")
            (at,) = np.flatnonzero((coef.names == term) & (coef.outcome == (equation == "outcome")))
            truth["population"][at] = rng.normal(prior.mean, prior.sd)
        truth["errors"], truth["errors_scale"] = draw_covariance(
            rng, variant.error_cov, coef.n_intercepts, variant.n_fixed
        )
        intercepts = min(coef.n_intercepts, coef.n_random)
        for name, size in [("intercepts", intercepts), ("slopes", coef.n_random - intercepts)]:
            truth[name], truth[f"{name}_scale"] = draw_covariance(rng, variant.unit_cov, size)
        truth["deviation"] = rng.normal(size=(len(variant.weeks), coef.n_random))
        if coef.n_random:
            cov = block_diag(truth["intercepts"], truth["slopes"])
            truth["deviation"] = truth["deviation"] @ np.linalg.cholesky(cov).T
        return truth

    def fitted(self, parameters):
        """The linear predictors: occasion x equation, with the selection equations first."""
        coef, stores = self.coefficients, self.variant.stores
        n = len(coef.names)
        unit_coef = np.tile(parameters["population"][:n], (len(self.traits), 1))
        effects = parameters["population"][n:].reshape(self.traits.shape[1], coef.n_random)
        unit_coef[:, : coef.n_random] += (self.traits - self.traits.mean(axis=0)) @ effects
        unit_coef[:, : coef.n_random] += parameters["deviation"]
        out = np.zeros((len(self.present), coef.n_intercepts))
        for j, values in enumerate(unit_coef[self.unit_of_occasion].T):
            is_outcome = int(coef.outcome[j])
            if coef.store[j] >= 0:
                out[:, is_outcome * stores + coef.store[j]] += values
            else:
                term = self.x[is_outcome, ..., self.variant.terms.index(coef.names[j])]
                out[:, is_outcome * stores : (is_outcome + 1) * stores] += values[:, None] * term
        return out

    def observe(self, latent):
        """The data that these latent utilities and outcomes give rise to."""
        variant = self.variant
        occasion, store = np.nonzero(self.present)
        visit = latent[occasion, store] > 0
        visited = occasion[visit], store[visit]
        names = list(variant.terms), [frozenset([term]) for term in variant.terms]
        return Observations(
            occasion=occasion,
            store=store,
            unit=self.unit_of_occasion[occasion],
            visit=visit,
            selection=Design(self.x[0][occasion, store], *names),
            outcome=Design(self.x[1][visited], *names) if variant.outcome else None,
            response=latent[:, variant.stores :][visited] if variant.outcome else np.empty(0),
            moderators=Design(self.traits, ["trait"] * variant.moderator, []),
            units=pd.RangeIndex(len(self.traits) if variant.random else 0),
            stores=pd.RangeIndex(variant.stores),
        )

    def run(self, rng, truth, latent):
        """Sweeps from the truth. Returns the state, and the utilities as occasion x store."""
        variant, stores = self.variant, self.variant.stores
        # Tiny segments and batches, so that even this panel has several of each.
        with (
            patch("mktbayes.tobit._sampler.layout.worth_tabulating", lambda *_: variant.tabulated),
            patch("mktbayes.tobit._sampler.patterns.GROUPS_PER_SEGMENT", 2),
            patch("mktbayes.tobit._sampler.layout.BUNDLES_PER_BATCH", 1),
            patch("mktbayes.tobit._sampler.patterns.MIN_STRATUM", 2),
            patch("mktbayes.tobit._sampler.term_means.MIN_SHARE_IN_MEANS", -1),
            patch("mktbayes.tobit._sampler.move.MAX_COORDINATES", variant.max_coordinates),
        ):
            data = self.observe(latent), self.coefficients
            occasions = list_occasions(data[0])
            layout = lay_out(*data, occasions, arrange(*data, occasions, 8 if self.wide else 4))
            sampler = make_sampler(*data, self.priors, variant.rescale, layout)
        assert bool(sampler.layout.tabulated.products.size) == variant.tabulated
        plan = SweepPlan(sampler.plan.overrelax, variant.ridge_moves, variant.censored_rounds, 1)
        move = sampler.move if variant.move else NO_MOVE
        assert bool(move.size) == variant.move
        sampler = self.tamper(dataclasses.replace(sampler, plan=plan, move=move))
        if self.wide:
            layout = arrange(*data, occasions, 4)
            sampler = WideSampler(dataclasses.replace(sampler, layout=layout), sampler)
        unit_at, occasion_at = layout.unit_at, layout.occasion_at
        state = {name: values.copy() for name, values in truth.items()}
        state["deviation"] = to_lanes(truth["deviation"], unit_at)
        state["utility"] = to_lanes(latent[:, :stores] * self.present, occasion_at)
        state["streams"] = rng.integers(2**64, size=(sampler.n_streams, 16), dtype=np.uint64)
        # As if warm-up had ended, with a mass matrix that mixes the coordinates.
        state["tuning"], state["mean_gradient"] = np.array([1e6, -0.3]), np.zeros(move.size)
        state["mass"] = 40 * np.eye(move.size) + 3
        record = Record(check_settings(1, SWEEPS, 1, 1, 0, 0), sampler.n_unit_values)
        nothing = np.empty((0, sampler.n_population_values))
        assert sampler.open(state, record, 1).advance(SWEEPS, nothing) is None
        state["deviation"] = from_lanes(state["deviation"], unit_at, len(self.traits))
        return state, from_lanes(state["utility"], occasion_at, len(self.present))

    def statistics(self, parameters, latent, visits):
        out = {name: parameters[name] for name in ("population", "deviation")}
        for name in ("errors", "intercepts", "slopes"):
            cov = parameters[name]
            sd = np.sqrt(np.diag(cov))
            first_free = self.variant.n_fixed if name == "errors" else 0
            out[f"{name} sd"] = np.log(sd[first_free:])
            out[f"{name} corr"] = (cov / np.outer(sd, sd))[upper(len(sd), 1)]
        if isinstance(self.variant.unit_cov, HalfT):
            out["prior scales"] = np.log(parameters["intercepts_scale"])

        # These tie the parameters to each other and to the data.
        sd = np.sqrt(np.diag(block_diag(parameters["intercepts"], parameters["slopes"])))
        if self.coefficients.n_random:
            out["deviation spread"] = np.log(((parameters["deviation"] / sd) ** 2).mean(axis=0))
        observed = np.hstack([self.present, self.present & visits])[:, : latent.shape[1]]
        sd = np.sqrt(np.diag(parameters["errors"]))
        residual = np.where(observed, (latent - self.fitted(parameters)) / sd, 0)
        products = residual.T @ residual / len(residual)
        out["residual mean"] = residual.mean(axis=0)
        out["residual products"] = products[upper(len(sd))]
        out["residual fit"] = products[upper(len(sd), 1)] * out["errors corr"]
        return out


def to_lanes(values, index):
    """From row x column to len(index) x column x lane, with zeros where `index` is -1."""
    padded = np.vstack([values, np.zeros(values.shape[1])])
    return np.ascontiguousarray(padded[index].swapaxes(1, 2))


def from_lanes(lanes, index, count):
    """The inverse of `to_lanes`, for `count` rows."""
    out = np.zeros((count + 1, lanes.shape[1]))
    out[index] = lanes.swapaxes(1, 2)
    return out[:-1]
