"""Who visits which store, and how much they spend: the multivariate type II Tobit and probit."""

from mktbayes.tobit._data.receipts import from_receipts
from mktbayes.tobit._fit import TobitFit
from mktbayes.tobit._model import MultivariateProbit, MultivariateTobit
from mktbayes.tobit._plots import plot_waterfall
from mktbayes.tobit._priors import Priors
from mktbayes.tobit._simulate import simulate, simulate_price_war
from mktbayes.tobit._time_series.intervention import InterventionFit, intervention_regression
from mktbayes.tobit._time_series.reactions import Reactions, reaction_functions

__all__ = [
    "InterventionFit",
    "MultivariateProbit",
    "MultivariateTobit",
    "Priors",
    "Reactions",
    "TobitFit",
    "from_receipts",
    "intervention_regression",
    "plot_waterfall",
    "reaction_functions",
    "simulate",
    "simulate_price_war",
]
