"""Marginal likelihoods from any draws and log density, and their comparison."""

# The names imported with `as` are for the model families, and are not public.
from mktbayes.evidence._compare import compare
from mktbayes.evidence._estimators import ESTIMATORS as ESTIMATORS
from mktbayes.evidence._estimators import MAX_R_HAT as MAX_R_HAT
from mktbayes.evidence._estimators import MAX_WEIGHT_SHARE as MAX_WEIGHT_SHARE
from mktbayes.evidence._estimators import bridge_sampling, gelfand_dey, newton_raftery
from mktbayes.evidence._evidence import Evidence
from mktbayes.evidence._evidence import digest as digest

__all__ = ["Evidence", "bridge_sampling", "compare", "gelfand_dey", "newton_raftery"]
