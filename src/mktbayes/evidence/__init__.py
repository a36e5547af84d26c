"""Marginal likelihoods from any draws and log density, and their comparison."""

from mktbayes.evidence._compare import compare
from mktbayes.evidence._estimators import bridge_sampling, gelfand_dey, newton_raftery
from mktbayes.evidence._evidence import Evidence

__all__ = ["Evidence", "bridge_sampling", "compare", "gelfand_dey", "newton_raftery"]
