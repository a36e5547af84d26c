"""The covariance of an estimate: plain, robust, or robust to correlation over space and time."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from mktbayes._utils.arguments import whole_number
from mktbayes._utils.errors import CovarianceWarning, DataError, warn
from mktbayes._utils.types import Floats, Ints
from mktbayes.kernels import Metric, Shape, check_hac, spatial_hac
from mktbayes.panel import Table, encode_key, find_calendar, find_known, read_numbers, unit_rows
from mktbayes.regression._sample import Sample

FLAT = 1e-10  # a curvature or a variance under this share of the largest is taken for zero
FEW_GROUPS = 20


@dataclass(frozen=True, eq=False)
class HAC:
    """Standard errors that allow for correlation between nearby places and periods.

    These are `kernels.spatial_hac`'s arguments, as the names of columns. Time is the model's.

    Parameters
    ----------
    coords, cutoff, kernel, metric
        The columns of a place, and the weight for a distance. "haversine" takes latitude and then
        longitude, in degrees, and a cutoff in km.
    site
        A column of labels. Different sites are uncorrelated, unless there are `distances`.
    lags
        How many periods apart rows may be correlated: 0 is within a period alone. None sets no
        limit, so that `site` alone gives clusters.
    distances
        In place of `coords`, a symmetric matrix over the sites, which by default are the model's
        markets. Either a DataFrame with their labels, or a dense or sparse matrix in the sorted
        order of the table's labels.
    """

    _: KW_ONLY
    coords: Sequence[str] | None = None
    cutoff: float | None = None
    kernel: Shape = "askey"
    metric: Metric = "euclidean"
    site: str | None = None
    lags: int | None = None
    distances: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.coords is not None:
            names = (self.coords,) if isinstance(self.coords, str) else tuple(self.coords)
            if not names or not all(isinstance(name, str) for name in names):
                raise TypeError('coords must name columns, such as ["east", "north"]')
            if self.metric == "haversine" and len(names) != 2:
                raise ValueError('metric="haversine" needs two coords: latitude and longitude')
            object.__setattr__(self, "coords", names)
        if not isinstance(self.site, str | None):
            raise TypeError("site must be the name of a column")
        if self.lags is not None:
            whole_number("lags", self.lags, least=0)
        check_hac(
            self.coords, self.cutoff, self.kernel, self.metric, self.site, self.distances, self.lags
        )

    def __str__(self) -> str:
        parts = [f"by {self.site}"] * (self.site is not None)
        if self.cutoff is not None:
            parts.append(f"{self.kernel} to {self.cutoff:g}{' km' * (self.metric == 'haversine')}")
        return ", ".join(["HAC", *parts, *[f"{self.lags} lags"] * (self.lags is not None)])


Cov = Literal["hessian", "robust"] | HAC


def check_cov(cov: object) -> None:
    if not isinstance(cov, HAC) and not (isinstance(cov, str) and cov in ("hessian", "robust")):
        raise ValueError(f'cov must be "hessian", "robust" or a mktbayes.HAC(...), not {cov!r}')


class Curvature(NamedTuple):
    """Of an objective at its optimum, in the parameters that are free there, in standard units."""

    information: Floats  # minus the Hessian
    scores: Floats  # group x parameter
    dispersion: float = 1.0  # what "hessian" multiplies the information's inverse by

    def whitening(self) -> Floats:
        """W with W W' the inverse of the information, over the directions that have any."""
        values, vectors = np.linalg.eigh(self.information)
        kept = values > FLAT * np.abs(values).max()
        return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))


class Covariance(NamedTuple):
    matrix: Floats
    label: str
    notes: list[str]
    repaired: bool = False


def find_covariance(cov: Cov, at: Curvature, sample: Sample, cores: int | None) -> Covariance:
    root = at.whitening()
    if cov == "hessian":
        return Covariance(at.dispersion * root @ root.T, "hessian", [])
    # In these units a repair does not depend on how the terms are scaled or coded.
    scores, notes, count = at.scores @ root, [], len(at.scores)
    if isinstance(cov, HAC):
        with_ones = np.column_stack([scores, np.ones(count)])
        summed = spatial_hac(with_ones, **hac_arguments(cov, sample), cores=cores)
        middle, groups, label = summed[:-1, :-1], count**2 / summed[-1, -1], str(cov)
    else:
        middle, groups, label = scores.T @ scores, count, f"robust, by {sample.group_name}"
    if groups < FEW_GROUPS:
        notes.append(
            f"The errors rest on about {groups:.1f} independent groups of rows, so they are likely "
            "to be too small."
        )
        if groups < 2.5:
            warn(f"{notes[-1]} Use smaller clusters, cutoff or lags.", CovarianceWarning)
    values, vectors = np.linalg.eigh(middle)
    negative = values < -FLAT * max(values[-1], np.square(scores).sum(axis=0).max())
    if negative.any():
        notes.append(
            f"The HAC matrix was not positive semi-definite. It was repaired by setting "
            f"{negative.sum()} of its {len(values)} eigenvalues to zero (the lowest was "
            f"{values[0]:.3g}, the highest {values[-1]:.3g})."
        )
        remedy = 'kernel="askey" with coords needs no repair.'
        warn(f"{notes[-1]} {remedy}", CovarianceWarning)
    half = root @ vectors * np.sqrt(values.clip(0))
    return Covariance(half @ half.T, label, notes, bool(negative.any()))


def hac_arguments(cov: HAC, sample: Sample) -> dict[str, Any]:
    """The kernel's, with a row for each group."""
    site = sample.market if cov.site is None and cov.distances is not None else cov.site
    if site is None and cov.distances is not None:
        raise ValueError("HAC(distances=...) needs site, the column whose labels it is between")
    names = [*(cov.coords or ()), *([site] if site else [])]
    table, rows = sample.table(names), sample.rows
    for name in names:
        values = table.columns[name]
        absent = (values.isna() | values.isin([np.inf, -np.inf])).to_numpy()[rows]
        table.reject(
            rows[absent],
            f"{name!r}, which the HAC needs, is missing or infinite",
            "Fill it in, or leave those rows out of the fit.",
        )
    remedy = "Its rows share one score, so they must share their place too."
    first = unit_rows(table, names, rows, sample.group, remedy, f"a {sample.group_name}")
    arguments: dict[str, Any] = {"cutoff": cov.cutoff, "kernel": cov.kernel, "metric": cov.metric}
    if cov.coords:
        places = np.column_stack([read_numbers(table, name) for name in cov.coords])
        if cov.metric == "haversine":
            table.reject(
                rows[np.abs(places[rows, 0]) > 90],
                f"The latitude {cov.coords[0]!r} is beyond 90 degrees",
                "coords are latitude and then longitude: are they swapped?",
            )
        arguments["coords"] = places[first]
    if site and cov.distances is not None:
        arguments["site"], arguments["distances"] = _places(cov.distances, table, site, first)
    elif site:
        arguments["site"] = encode_key(table, site, first).codes
    if cov.lags is not None:
        if sample.time is None:
            raise ValueError("HAC(lags=...) needs a model that has time=")
        arguments["time"] = find_calendar(table, sample.time, first).count(
            table, sample.time, first
        )
        arguments["lags"] = cov.lags
    return arguments


def _places(distances: Any, table: Table, site: str, rows: Ints) -> tuple[Ints, Any]:
    """Each row's number in the matrix, and the matrix."""
    key = encode_key(table, site, rows)
    if isinstance(distances, pd.DataFrame):
        labels = distances.index
        if not labels.is_unique or sorted(labels) != sorted(distances.columns):
            raise DataError("distances must have each site's label once on each of its two axes.")
        distances = distances[labels].to_numpy(float)
    else:
        labels = encode_key(table, site, np.flatnonzero(table.columns[site].notna())).labels
        if np.shape(distances) != (len(labels),) * 2:
            raise DataError(
                f"distances has shape {np.shape(distances)}, but {site!r} has {len(labels)} labels."
            )
    number = find_known(labels.rename(site), key.labels)[key.codes]
    table.reject(
        rows[number < 0], f"distances lacks the {site!r}", "Add a row and a column for it."
    )
    return number, distances
