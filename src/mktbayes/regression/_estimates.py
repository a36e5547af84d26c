"""A point estimate and its covariance, under statsmodels' names."""

import copy
from abc import ABC, abstractmethod
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from mktbayes._utils.arguments import check_between
from mktbayes._utils.errors import CovarianceWarning, IdentificationWarning, warn
from mktbayes._utils.types import Bools, Floats
from mktbayes.regression._covariance import HAC, Cov, Curvature, check_cov, find_covariance
from mktbayes.regression._sample import Sample
from mktbayes.regression._summary import Summary

COLLAPSED = 0.2


class Estimates(ABC):
    """What every estimator that is not sampled returns.

    Tests and intervals use the normal, but for the classical errors of a single time series.

    Attributes
    ----------
    params
        The estimates, in the user's units.
    nobs, n_dropped
        The rows that were used, and those that `missing="drop"` left out.
    cov, cov_repaired
        The kind of covariance, and whether negative eigenvalues of it were set to zero.
    """

    def __init__(
        self,
        names: list[str],
        standard: Floats,
        to_user: Floats,
        free: Bools,
        curvature: Curvature,
        sample: Sample,
    ) -> None:
        """`curvature` is in the `free` parameters: those that are not on a boundary."""
        self.params = pd.Series(to_user @ standard, names)
        self.nobs, self.n_dropped = len(sample.rows), len(sample.data) - len(sample.rows)
        self._to_user, self._curvature, self._sample = to_user[:, free], curvature, sample
        self._notes: list[str] = []
        basis = np.linalg.qr(curvature.whitening())[0]
        unexplained = self._to_user - self._to_user @ basis @ basis.T
        flat = np.linalg.norm(unexplained, axis=1) > 1e-4 * np.linalg.norm(self._to_user, axis=1)
        self._known = free & ~flat
        if flat.any():
            listed = ", ".join(self.params.index[flat])
            self._warn(
                f"The objective is flat, or not at a maximum, in {listed}, so there is no standard "
                "error. The data may not tell these apart.",
                IdentificationWarning,
            )

    @abstractmethod
    def _describe(self) -> tuple[str, dict[str, str]]:
        """The summary's title and facts."""

    @property
    def _freedom(self) -> float:
        """Of the t distribution behind tests and intervals."""
        return np.inf

    def _warn(self, message: str, category: type[Warning]) -> None:
        """The summary repeats it."""
        self._notes.append(message)
        warn(message, category)

    def _use(self, cov: Cov, cores: int | None) -> None:
        check_cov(cov)
        self._covariance = find_covariance(cov, self._curvature, self._sample, cores)
        self.cov, self.cov_repaired = cov, self._covariance.repaired
        if isinstance(cov, HAC):
            self._warn_of_collapse()

    def _warn_of_collapse(self) -> None:
        """A fixed effect's scores sum to zero within its own cluster."""
        root = self._curvature.whitening()
        robust = np.linalg.norm(self._curvature.scores @ root @ (self._to_user @ root).T, axis=0)
        names = [str(name) for name in self.params.index[self.bse < COLLAPSED * robust]]
        if names:
            note = (
                f"The HAC errors of {', '.join(names[:4])}"
                f"{f' and {len(names) - 4} more' * (len(names) > 4)} are under a fifth of the "
                "robust ones. Do not trust them: it happens to the clusters' own fixed effects, "
                "and with very few clusters."
            )
            self._covariance.notes.append(note)
            warn(note, CovarianceWarning)

    def _spread(self) -> Floats:
        """The covariance in the user's units, with what is on a boundary held fixed."""
        return self._to_user @ self._covariance.matrix @ self._to_user.T

    def with_cov(self, cov: Cov, *, cores: int | None = None) -> Self:
        """The same estimates with another covariance: "hessian", "robust" or an `HAC`."""
        other = copy.copy(self)
        other._use(cov, cores)
        return other

    def cov_params(self) -> pd.DataFrame:
        """NaN for a parameter that is on a boundary, or that the data do not determine."""
        matrix = np.where(np.outer(self._known, self._known), self._spread(), np.nan)
        return pd.DataFrame(matrix, self.params.index, self.params.index)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(np.diag(self.cov_params()).clip(0)), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        return pd.Series(2 * stdtr(self._freedom, -self.tvalues.abs()))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals at significance level `alpha`. Columns 0 and 1 have their two ends."""
        check_between("alpha", alpha, 0, 1)
        reach = stdtrit(self._freedom, 1 - alpha / 2) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report that prints, with all that `fit` warned of. Its `table` is a DataFrame."""
        title, facts = self._describe()
        rows = f"{self.nobs:,}" + f" ({self.n_dropped:,} dropped)" * bool(self.n_dropped)
        facts = {"Rows": rows, **facts, "Covariance": self._covariance.label}
        ends = self.conf_int(alpha)
        ratio = "z" if np.isinf(self._freedom) else "t"
        table = pd.DataFrame(
            {"coef": self.params, "se": self.bse, ratio: self.tvalues, "p_value": self.pvalues}
            | {"low": ends[0], "high": ends[1]}
        )
        return Summary(title, facts, table, [*self._notes, *self._covariance.notes])

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._describe()[0]}, {self.nobs} rows>"
