"""Ordinary and two-stage least squares."""

import numpy as np
from scipy.linalg import solve_triangular, svdvals

from mktbayes._utils.errors import DataError, IdentificationWarning
from mktbayes._utils.types import Floats
from mktbayes.regression._covariance import Derivatives
from mktbayes.regression._estimates import Estimates
from mktbayes.regression._sample import Sample, StandardDesign

WEAK_F = 10  # the rule of thumb for weak instruments (Staiger and Stock, 1997)


class LinearEstimates(Estimates):
    """Least squares, in two stages if there are instruments.

    Attributes
    ----------
    sigma, rsquared
        The residual sd, and the R-squared.
    first_stage_f
        The statistic of Cragg and Donald (1993), or None without endogenous terms. With one such
        term it is the usual F of the excluded instruments.
    """

    def __init__(
        self,
        title: str,
        response: Floats,
        terms: StandardDesign,
        instruments: StandardDesign | None,
        sample: Sample,
    ) -> None:
        x = terms.values
        if len(x) <= max(x.shape[1], instruments.values.shape[1] if instruments else 0):
            raise DataError(f"{len(x)} rows are too few for {title}. Use fewer terms.")
        fitted, self.first_stage_f = _first_stage(terms, instruments) if instruments else (x, None)
        basis, triangle = np.linalg.qr(fitted)
        coef = solve_triangular(triangle, basis.T @ response)
        residual = response - x @ coef
        self.sigma = float(np.sqrt(residual @ residual / (len(x) - len(coef))))
        self.rsquared = float(1 - np.mean(residual**2) / response.var())
        scores = np.add.reduceat(fitted * residual[:, None], sample.first)
        derivatives = Derivatives(triangle.T @ triangle, scores, self.sigma**2)
        super().__init__(
            terms.names, coef, terms.to_user, np.ones(len(coef), bool), derivatives, sample
        )
        self._title = f"{'Two-stage' if instruments else 'Ordinary'} least squares: {title}"
        if self.first_stage_f is not None and self.first_stage_f < WEAK_F:
            self._warn(
                f"The instruments are weak: the first-stage F is {self.first_stage_f:.1f}, under "
                f"{WEAK_F}. The estimates lean toward ordinary least squares, and mislead.",
                IdentificationWarning,
            )

    def _describe(self) -> tuple[str, dict[str, str]]:
        facts = {"R-squared": f"{self.rsquared:.3f}", "Residual sd": f"{self.sigma:.4g}"}
        if self.first_stage_f is not None:
            facts["First-stage F"] = f"{self.first_stage_f:.1f}"
        return self._title, facts


def _first_stage(terms: StandardDesign, instruments: StandardDesign) -> tuple[Floats, float | None]:
    """The terms' fitted values, and Cragg and Donald's F."""
    x, basis = terms.values, np.linalg.qr(instruments.values)[0]
    fitted = basis @ (basis.T @ x)
    # Sines of the principal angles between the terms and the instruments, largest first. Each
    # exogenous term gives a zero.
    sines = svdvals(solve_triangular(np.linalg.qr(x)[1], (x - fitted).T, trans="T"))
    endogenous = int((sines > 1e-7).sum())
    excluded = basis.shape[1] - x.shape[1] + endogenous
    if excluded < endogenous or sines[0] > 1 - 1e-12:
        names = np.array(terms.names)[np.square(x - fitted).mean(axis=0) > 1e-12]
        raise DataError(
            f"The instruments cannot identify {', '.join(names)}: {excluded} of them are outside "
            f"the equation, for {endogenous} endogenous terms. instruments= lists them all, the "
            "equation's exogenous terms too."
        )
    if not endogenous:
        return fitted, None
    return fitted, float((1 / sines[0] ** 2 - 1) * (len(x) - basis.shape[1]) / excluded)
