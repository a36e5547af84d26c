"""`fit`, written once for every model that is sampled."""

from mktbayes._estimator._base import Estimator

__all__ = ["Estimator"]
