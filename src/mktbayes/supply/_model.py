"""What the two supply models share: reading rows, labelling draws, and the hold-out comparison."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from mktbayes._estimator import Estimator
from mktbayes._utils.errors import ConvergenceWarning, DataError, warn
from mktbayes._utils.types import Bools, Floats, Ints
from mktbayes.panel import Missing, Scaling, Table, read_numbers, resolve_missing
from mktbayes.results import DRAW, Fit, ess, r_hat
from mktbayes.sampling import check_settings
from mktbayes.supply._sampler.sampler import Layout, SupplySampler, draw_points, log_demand

FitType = TypeVar("FitType", bound=Fit)
LEAST_ROWS = 3


@dataclass(frozen=True)
class SupplyLabeller:
    """A model on its rows, which are sorted by their values so that their order cannot matter."""

    model: "SupplyModel[Any]"
    layout: Layout
    values: Floats
    rows: Ints
    table: Table

    @property
    def unit_scaling(self) -> Scaling:
        count = self.layout.n_unit_values
        return Scaling(np.zeros(count), np.ones(count))

    @property
    def labels(self) -> pd.Index:
        """Of the units, in the table's order."""
        rows = np.sort(self.rows)
        labels: pd.Index = self.table.index[rows]
        if self.table.keys:
            labels = pd.Index(self.table.take(self.table.keys[0], rows), name=self.table.keys[0])
        return labels

    def label_population(self, draws: Floats) -> xr.Dataset:
        points = (*DRAW, "coordinate"), draws[..., : self.layout.size]
        return self.model._label(self.layout, draws).assign(points=points)

    def label_units(self, values: Floats, dims: tuple[str, ...]) -> xr.Dataset:
        if not self.layout.n_unit_values:
            return xr.Dataset()
        ordered = (*dims, "unit"), values[..., np.argsort(self.rows)]
        return xr.Dataset(
            {"log_intercept": ordered}, {"unit": self.labels.to_flat_index().to_numpy()}
        )


class SupplyModel(Estimator[FitType]):
    supply: Any

    @abstractmethod
    def _values(self, table: Table) -> Floats:
        """For every row of the table. Those that cannot be used are dropped, or refused."""

    @abstractmethod
    def _lay_out(self, values: Floats, seen: Bools) -> Layout: ...

    @abstractmethod
    def _label(self, layout: Any, draws: Floats) -> xr.Dataset: ...

    @abstractmethod
    def _subject(self, values: Floats) -> str:
        """What the conditional evidence is a density of."""

    def _prepare(self, table: Table) -> tuple[SupplySampler, SupplyLabeller]:
        labeller = self._bind(table)
        return SupplySampler.of(labeller.layout), labeller

    def _bind(self, table: Table) -> SupplyLabeller:
        values, rows = self._sorted(table)
        _check_rows(values, "The table")
        layout = self._lay_out(values, np.ones(len(rows), bool))
        return SupplyLabeller(self, layout, values, rows, table)

    def _sorted(self, table: Table) -> tuple[Floats, Ints]:
        values = self._values(table)[table.rows]
        order = np.lexsort(values.T)
        return values[order], table.rows[order]

    def _review(self, fit: FitType) -> None:
        """Data that contradict the story are for the comparison to reject."""

    def holdout(
        self,
        data: Any,
        held_out: Any,
        *,
        draws: int = 2000,
        tune: int = 2000,
        chains: int = 4,
        seed: int | None = None,
        cores: int | None = None,
        missing: Missing | None = None,
    ) -> pd.DataFrame:
        """The log predictive density of held-out responses, from three posteriors (equation 14).

        They are given the demand model alone; the supply side of the other rows too; and also that
        of the held-out rows. A supply story is supported if the densities rise in that order. A
        held-out row's own latent variable is given its own supply side in both of the last two, so
        those differ in the population's parameters alone, and often by less than their errors.

        Parameters
        ----------
        data, draws, tune, chains, seed, cores, missing
            As for `fit`.
        held_out
            True or False for each row of the table.
        """
        if self.supply is None:
            raise ValueError("holdout tests a supply story, so the model needs supply=.")
        settings = check_settings(draws, tune, 1, chains, seed, 0)
        missing = resolve_missing(missing, self.missing)
        table = self._read(data, missing)
        if isinstance(held_out, pd.Series) and not held_out.index.equals(table.index):
            raise ValueError("held_out has another index than the table. Give it the same one.")
        mask = np.asarray(held_out)
        if mask.dtype != bool or mask.shape != table.kept.shape:
            raise ValueError(f"held_out must be True or False for each of {len(table.kept)} rows")
        values, rows = self._sorted(table)
        table.report_drops()
        held, kept = values[mask[rows]], values[~mask[rows]]
        if not len(held):
            raise ValueError("held_out marks none of the usable rows")
        _check_rows(kept, "What is not held out")
        alone: Any = self
        layouts = {
            "demand only": replace(alone, supply=None)._lay_out(kept, np.ones(len(kept), bool)),
            "with supply": self._lay_out(kept, np.ones(len(kept), bool)),
            "with held-out supply": self._lay_out(values, ~mask[rows]),
        }
        found = {}
        for name, layout in layouts.items():
            points = draw_points(layout, settings, cores)
            found[name] = _log_mean(name, log_demand(layout, held, points, cores))
        return pd.DataFrame.from_dict(found, "index", columns=["log_predictive", "se"])


def _log_mean(name: str, logs: Floats) -> tuple[float, float]:
    weights = np.exp(logs - logs.max())
    if weights.sum() < 20 or r_hat(logs) > 1.05:
        warn(
            f"The predictive density {name!r} rests on a few draws, or its chains disagree. Raise "
            "draws, or hold out fewer rows.",
            ConvergenceWarning,
        )
    se = weights.std() / weights.mean() / np.sqrt(ess(weights, "mean"))
    return float(logsumexp(logs) - np.log(logs.size)), float(se)


def _check_rows(values: Floats, what: str) -> None:
    if len(values) < LEAST_ROWS:
        raise DataError(
            f"{what} has {len(values)} usable rows, and at least {LEAST_ROWS} are needed."
        )


def read_positive(table: Table, names: Sequence[str]) -> Floats:
    """table row x name. One where a row is dropped."""
    values = np.column_stack([read_numbers(table, name) for name in names])
    for name, column in zip(names, values.T, strict=True):
        table.drop(np.flatnonzero(column <= 0), f"{name!r} is zero or negative", "Correct it")
    return np.where(values > 0, values, 1.0)
