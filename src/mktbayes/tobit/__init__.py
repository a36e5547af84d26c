"""Who visits which store, and how much they spend: the multivariate type II Tobit and probit."""

from mktbayes.tobit._model import MultivariateProbit, MultivariateTobit
from mktbayes.tobit._priors import Priors
from mktbayes.tobit._simulate import simulate

__all__ = ["MultivariateProbit", "MultivariateTobit", "Priors", "simulate"]
