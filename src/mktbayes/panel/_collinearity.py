"""Finding the columns of a design matrix that are collinear with earlier ones."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy.linalg import solve_triangular

from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Floats

# The share of a column's sum of squares that the columns before it must leave unexplained.
TOLERANCE = 1e-11


def find_redundant(gram: Floats) -> Iterator[tuple[int, Floats]]:
    """Yield each column that earlier ones explain, with its absolute coefficients on them.

    `gram` is X'X. The Cholesky factor of X'X, scaled to a unit diagonal, is built a column at a
    time. A column whose pivot is under `TOLERANCE` is redundant, and is left out of the factor.
    """
    norms = np.sqrt(np.diag(gram))
    with suppress(np.linalg.LinAlgError):  # the usual case, that none is, takes one factorisation
        if (norms > 0).all():
            pivots = np.diag(np.linalg.cholesky(gram / np.outer(norms, norms))) ** 2
            if (pivots > 100 * TOLERANCE).all():
                return
    cholesky, kept = np.eye(len(gram)), norms > 0
    for j in range(len(gram)):
        cosines = np.zeros(j)
        np.divide(gram[j, :j], norms[:j] * norms[j], out=cosines, where=kept[:j] & kept[j])
        projection = solve_triangular(cholesky[:j, :j], cosines, lower=True)
        unexplained = 1 - projection @ projection
        if kept[j] and unexplained >= TOLERANCE:
            cholesky[j, :j], cholesky[j, j] = projection, np.sqrt(unexplained)
        else:
            kept[j] = False
            yield j, np.abs(solve_triangular(cholesky[:j, :j], projection, lower=True, trans="T"))


def check_rank(gram: Floats, names: Sequence[str], where: str) -> None:
    """Raise for the first column, of a design with cross-products `gram`, that is redundant."""
    for j, weights in find_redundant(gram):
        if not weights.any():
            raise DataError(
                f"{names[j]} is zero throughout {where}, so it is collinear. Remove it."
            )
        by_weight = np.argsort(-weights.round(9), kind="stable")
        others = [names[k] for k in by_weight if weights[k] > 1e-5 * weights.max()]
        listed = ", ".join(others[:8]) + (", ..." if len(others) > 8 else "")
        raise DataError(
            f"{names[j]} is collinear with {listed} in {where}. Remove one of them; or, if it "
            "varies little about a large mean, subtract the mean."
        )
