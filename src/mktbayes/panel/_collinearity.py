"""Finding a term that the others explain, and naming them."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from mktbayes._errors import DataError
from mktbayes._types import Floats

# The share of a column's sum of squares that the columns before it must leave unexplained.
TOLERANCE = 1e-11


def check_rank(gram: Floats, names: Sequence[str], where: str) -> None:
    """Raise for the first column, of a design with cross-products `gram`, that is redundant."""
    size = np.sqrt(np.diag(gram))
    root = np.zeros_like(gram)
    for j, name in enumerate(names):
        if size[j] == 0:
            raise DataError(f"{name} is zero throughout {where}, so it is collinear. Remove it.")
        shared = solve_triangular(root[:j, :j], gram[j, :j] / size[:j] / size[j], lower=True)
        left = 1 - shared @ shared
        if left < TOLERANCE:
            weights = np.abs(solve_triangular(root[:j, :j], shared, lower=True, trans="T"))
            heaviest = np.argsort(-weights.round(9), kind="stable")
            others = [names[k] for k in heaviest if weights[k] > 1e-5 * weights.max()]
            listed = ", ".join(others[:8]) + (", ..." if len(others) > 8 else "")
            raise DataError(
                f"{name} is collinear with {listed} in {where}. Remove one of them; or, if it "
                "varies little about a large mean, subtract the mean."
            )
        root[j, :j], root[j, j] = shared, np.sqrt(left)
