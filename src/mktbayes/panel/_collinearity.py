"""Finding a term that the others explain, and naming them."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import solve_triangular

from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Floats

# The share of a column's sum of squares that the columns before it must leave unexplained.
TOLERANCE = 1e-11


def find_redundant(gram: Floats) -> Iterator[tuple[int, Floats]]:
    """Each column that those before it explain, with their weights, given the cross-products."""
    size = np.sqrt(np.diag(gram))
    root, kept = np.eye(len(gram)), size > 0
    for j in range(len(gram)):
        cosines = np.zeros(j)
        np.divide(gram[j, :j], size[:j] * size[j], out=cosines, where=kept[:j] & kept[j])
        shared = solve_triangular(root[:j, :j], cosines, lower=True)
        left = 1 - shared @ shared
        if kept[j] and left >= TOLERANCE:
            root[j, :j], root[j, j] = shared, np.sqrt(left)
        else:
            kept[j] = False
            yield j, np.abs(solve_triangular(root[:j, :j], shared, lower=True, trans="T"))


def check_rank(gram: Floats, names: Sequence[str], where: str) -> None:
    """Raise for the first column, of a design with cross-products `gram`, that is redundant."""
    for j, weights in find_redundant(gram):
        if not weights.any():
            raise DataError(
                f"{names[j]} is zero throughout {where}, so it is collinear. Remove it."
            )
        heaviest = np.argsort(-weights.round(9), kind="stable")
        others = [names[k] for k in heaviest if weights[k] > 1e-5 * weights.max()]
        listed = ", ".join(others[:8]) + (", ..." if len(others) > 8 else "")
        raise DataError(
            f"{names[j]} is collinear with {listed} in {where}. Remove one of them; or, if it "
            "varies little about a large mean, subtract the mean."
        )
