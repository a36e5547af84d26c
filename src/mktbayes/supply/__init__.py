"""Whether a firm already optimises, and where its budget should go: tests of supply-side models."""

from mktbayes.supply._fit import CobbDouglasFit, SupplyFit
from mktbayes.supply._model import CobbDouglas, MonopolyPricing
from mktbayes.supply._postestimation.allocation import Allocation
from mktbayes.supply._priors import CobbDouglasPriors, PricingPriors
from mktbayes.supply._simulate import optimal_inputs, simulate

__all__ = [
    "Allocation",
    "CobbDouglas",
    "CobbDouglasFit",
    "CobbDouglasPriors",
    "MonopolyPricing",
    "PricingPriors",
    "SupplyFit",
    "optimal_inputs",
    "simulate",
]
