"""A market's weeks, reduced once to the cross-products that its likelihood needs."""

from typing import NamedTuple

import numpy as np

from mktbayes._utils.types import Bools, Floats
from mktbayes.error_correction._data.observations import Market, seasonal_basis

STILL = 1e-9  # a centred column whose root mean square is under this does not move
ROUNDED = 1e-4  # nor does a log price, if revenue over units is all that moves it
LEAST_VARIANCE = 1e-10


class Moments(NamedTuple):
    """The columns are those of `weekly_columns`, and then the seasonal terms."""

    transitions: int
    seasons: int
    gram: Floats
    first: Floats
    to_exog: Floats  # column x exog term: from the columns' weights in the error to exog's effects
    error_variance: Floats  # brand

    def moves(self, brands: int, shared: int) -> Bools:
        """Whether each column varies on its own: (change, lag) x (sales, then the mix) x brand.

        The first `shared` variables of the mix enter every brand's equation.
        """
        squares = np.diag(self.gram)[: -self.seasons] / self.transitions
        sales = squares[: 2 * brands].reshape(2, 1, brands) > STILL**2
        places = np.arange(2 * brands, len(squares)).reshape(2, -1, brands)
        moving, tied = squares > ROUNDED**2, np.zeros(len(squares), bool)
        for horizon in places:
            for brand in range(brands if shared < len(horizon) else 1):
                own = np.append(horizon[:shared], horizon[shared:, brand])
                own = own[moving[own]]
                size = np.sqrt(np.diag(self.gram)[own])
                values, vectors = np.linalg.eigh(self.gram[np.ix_(own, own)] / np.outer(size, size))
                tied[own] |= np.linalg.norm(vectors[:, values < 1e-10], axis=1) > 1e-4
        return np.concatenate([sales, (moving & ~tied)[places]], axis=1)


def weekly_columns(market: Market, spread: Floats) -> tuple[Floats, Floats]:
    """The change in log sales, their lag, the changes in the mix, and minus its lags.

    Returns them for each transition, and for the first week as if it had followed its like.
    """
    steps = market.grid.steps
    now, before = np.append(0, steps), np.append(0, steps - 1)
    sales, mix = market.log_sales, (market.mix / spread[:, None]).reshape(len(market.mix), -1)
    columns = np.hstack(
        [sales[now] - sales[before], sales[before], mix[now] - mix[before], -mix[before]]
    )
    return columns[1:], columns[0]


def find_moments(market: Market, spread: Floats) -> Moments:
    """Centres every column on the seasonal terms, which frees those from all else in the chain."""
    columns, first = weekly_columns(market, spread)
    basis = seasonal_basis(market)
    seasons, first_season = market.exog[market.grid.steps] @ basis, market.exog[0] @ basis
    projection = seasons.T @ columns / len(columns)
    columns = np.hstack([columns - seasons @ projection, seasons])
    gram = columns.T @ columns
    return Moments(
        transitions=len(columns),
        seasons=basis.shape[1],
        gram=gram,
        first=np.append(first - first_season @ projection, first_season),
        to_exog=np.vstack([projection.T @ basis.T, -basis.T]),
        error_variance=_own_variances(
            gram, market.log_sales.shape[1], len(columns), basis.shape[1]
        ),
    )


def _own_variances(gram: Floats, brands: int, transitions: int, seasons: int) -> Floats:
    """The residual variance of each brand's change, given its own lag and its own mix."""
    variances = np.diag(gram)[:brands] / (transitions - seasons)
    for brand in range(brands):
        own = np.arange(brands + brand, len(gram) - seasons, brands)
        own = own[np.diag(gram)[own] > transitions * STILL**2]
        if (freedom := transitions - seasons - len(own)) >= 3:
            coef = np.linalg.lstsq(gram[np.ix_(own, own)], gram[own, brand], 1e-12)[0]
            variances[brand] = (gram[brand, brand] - coef @ gram[own, brand]) / freedom
    return np.maximum(variances, LEAST_VARIANCE)
