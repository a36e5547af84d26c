"""How firms respond to an entry, and how fast: random-changepoints simultaneous equations."""

from mktbayes.changepoint._fit import ChangepointFit
from mktbayes.changepoint._model import ChangepointSEM
from mktbayes.changepoint._priors import Priors
from mktbayes.changepoint._simulate import simulate

__all__ = ["ChangepointFit", "ChangepointSEM", "Priors", "simulate"]
