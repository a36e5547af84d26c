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
from mktbayes.regression._covariance import HAC, Cov, Derivatives, check_cov, find_covariance
from mktbayes.regression._sample import Sample
from mktbayes.regression._summary import Summary

TINY_ERROR = 0.2  # an HAC error under this share of the robust one is warned of


class Estimates(ABC):
    """Point estimates and their covariance: the result of every estimator that is not sampled.

    Tests and intervals use the normal distribution, except that the classical errors of a single
    time series use Student's t.

    Attributes
    ----------
    params
        The estimates by term, in the user's units.
    nobs, n_dropped
        How many rows were used, and how many `missing="drop"` left out.
    cov, cov_repaired
        The kind of covariance, and whether negative eigenvalues of it were set to zero.
    """

    def __init__(
        self,
        names: list[str],
        standardised: Floats,
        to_user: Floats,
        free: Bools,
        derivatives: Derivatives,
        sample: Sample,
    ) -> None:
        """`to_user @ standardised` is the estimates in the user's units.

        `derivatives` is in the `free` parameters: those that are not on a boundary. The result is
        complete once `_set_covariance` has been called.
        """
        self.params = pd.Series(to_user @ standardised, names)
        self.nobs, self.n_dropped = len(sample.rows), len(sample.data) - len(sample.rows)
        self._to_user, self._derivatives, self._sample = to_user[:, free], derivatives, sample
        self._notes: list[str] = []
        # A parameter is identified only if it lies in the span of the directions with information.
        basis = np.linalg.qr(derivatives.whitening())[0]
        unexplained = self._to_user - self._to_user @ basis @ basis.T
        flat = np.linalg.norm(unexplained, axis=1) > 1e-4 * np.linalg.norm(self._to_user, axis=1)
        self._has_error = free & ~flat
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
    def _degrees_of_freedom(self) -> float:
        """Of the t distribution for tests and intervals. Infinity gives the normal."""
        return np.inf

    def _warn(self, message: str, category: type[Warning]) -> None:
        """Warn now, and keep the message for the summary."""
        self._notes.append(message)
        warn(message, category)

    def _set_covariance(self, cov: Cov, cores: int | None) -> None:
        check_cov(cov)
        self._covariance = find_covariance(cov, self._derivatives, self._sample, cores)
        self.cov, self.cov_repaired = cov, self._covariance.repaired
        if isinstance(cov, HAC):
            self._warn_of_tiny_errors()

    def _warn_of_tiny_errors(self) -> None:
        """A cluster's own fixed effect has scores that sum to zero in it, so its error vanishes."""
        whitening = self._derivatives.whitening()
        robust = np.linalg.norm(
            self._derivatives.scores @ whitening @ (self._to_user @ whitening).T, axis=0
        )
        names = [str(name) for name in self.params.index[self.bse < TINY_ERROR * robust]]
        if names:
            note = (
                f"The HAC errors of {', '.join(names[:4])}"
                f"{f' and {len(names) - 4} more' * (len(names) > 4)} are under a fifth of the "
                "robust ones. Do not trust them: it happens to the clusters' own fixed effects, "
                "and with very few clusters."
            )
            self._covariance.notes.append(note)
            warn(note, CovarianceWarning)

    def _user_covariance(self) -> Floats:
        """The covariance in the user's units, with parameters on a boundary taken as fixed."""
        return self._to_user @ self._covariance.matrix @ self._to_user.T

    def with_cov(self, cov: Cov, *, cores: int | None = None) -> Self:
        """The same estimates with another covariance, without fitting again.

        Parameters
        ----------
        cov
            "hessian", "robust" or an `HAC`.
        cores
            The most threads to use, or None for all that are available.

        Returns
        -------
        Estimates
            A copy, of the same class. This result is not changed.
        """
        other = copy.copy(self)
        other._set_covariance(cov, cores)
        return other

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates.

        Returns
        -------
        pandas.DataFrame
            Term x term. It is NaN for a parameter that is on a boundary, or that the data do not
            determine.
        """
        matrix = np.where(
            np.outer(self._has_error, self._has_error), self._user_covariance(), np.nan
        )
        return pd.DataFrame(matrix, self.params.index, self.params.index)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, by term."""
        return pd.Series(np.sqrt(np.diag(self.cov_params()).clip(0)), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors, by term."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values for a true value of zero, by term."""
        return pd.Series(2 * stdtr(self._degrees_of_freedom, -self.tvalues.abs()))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Central confidence intervals, symmetric around the estimates.

        Parameters
        ----------
        alpha
            The significance level: 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each term. Columns 0 and 1 are the lower and the upper end.
        """
        check_between("alpha", alpha, 0, 1)
        half_width = stdtrit(self._degrees_of_freedom, 1 - alpha / 2) * self.bse
        return pd.DataFrame({0: self.params - half_width, 1: self.params + half_width})

    def summary(self, alpha: float = 0.05) -> Summary:
        """A printable report, which repeats all that `fit` warned of.

        Parameters
        ----------
        alpha
            The significance level of the central confidence intervals.

        Returns
        -------
        Summary
            Its `table` has a row for each term, and the columns `coef`, `se`, `z` (or `t`),
            `p_value`, `low` and `high`. Its `notes` is a list of the warnings and remarks.
        """
        title, facts = self._describe()
        rows = f"{self.nobs:,}" + f" ({self.n_dropped:,} dropped)" * bool(self.n_dropped)
        facts = {"Rows": rows, **facts, "Covariance": self._covariance.label}
        ends = self.conf_int(alpha)
        ratio = "z" if np.isinf(self._degrees_of_freedom) else "t"
        table = pd.DataFrame(
            {"coef": self.params, "se": self.bse, ratio: self.tvalues, "p_value": self.pvalues}
            | {"low": ends[0], "high": ends[1]}
        )
        return Summary(title, facts, table, [*self._notes, *self._covariance.notes])

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._describe()[0]}, {self.nobs} rows>"
