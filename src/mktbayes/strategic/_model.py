"""The estimator."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
from scipy.linalg import block_diag

from mktbayes._utils.arguments import check_choice, truth_value, whole_number
from mktbayes._utils.errors import DataError
from mktbayes._utils.resources import resolve_cores
from mktbayes._utils.types import Floats
from mktbayes.panel import Design, Missing, Table
from mktbayes.regression import HAC, Cov, Standard, check_cov, hac_arguments, standard_design
from mktbayes.sampling import one_blas_thread
from mktbayes.strategic._data.games import (
    GameModel,
    Games,
    read_choices,
    read_games,
    warn_of_loners,
)
from mktbayes.strategic._data.separation import check_separation
from mktbayes.strategic._estimation.likelihood import ALPHA, Likelihood
from mktbayes.strategic._estimation.search import Starts, climb_from, find_starts, plain_probit
from mktbayes.strategic._fit import StrategicFit


@dataclass(frozen=True)
class StrategicProbit(GameModel):
    """The probit game of Pinkse and Slade, by maximum likelihood.

    In each market and period, every player acts or not against its rivals' probabilities:

        P_b(v) = Phi(alpha * the sum of the rivals' P(v) + x_b' beta + gamma * v),   v ~ N(0, 1)

    Parameters
    ----------
    formula
        The choice, 0 or 1, and x. For example "ad ~ lag_ad + price + C(brand)".
    player, market, time
        The key columns. A game is the rows of one market and period, however many. A single
        cross-section needs no `time`.
    rivals
        False holds alpha at zero. "realised" puts the count of rivals who did act in place of their
        probabilities, and holds gamma at zero. That is the naive probit, whose alpha is biased.
    common_shock
        False holds gamma at zero.
    likelihood
        "pairwise" is the paper's sum over pairs. With over two players it is a composite one.
    nodes
        Of the Gauss-Hermite rule over v.
    missing
        "raise" refuses a row with a value that is missing or infinite. "drop" leaves it out, and
        warns. With `rivals`, the rest of its game goes too.
    """

    _: KW_ONLY
    rivals: bool | Literal["realised"] = True
    common_shock: bool = True
    likelihood: Literal["joint", "pairwise"] = "joint"
    nodes: int = 21

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.rivals, bool | np.bool_) and self.rivals != "realised":
            raise ValueError(f'rivals must be True, False or "realised", not {self.rivals!r}')
        check_choice("likelihood", self.likelihood, "joint", "pairwise")
        whole_number("nodes", self.nodes, 1 + truth_value("common_shock", self.common_shock))

    def fit(
        self,
        data: Any,
        *,
        cov: Cov = "robust",
        starts: Starts = 5,
        max_iterations: int = 100,
        cores: int | None = None,
        missing: Missing | None = None,
    ) -> StrategicFit:
        """Check a table, find the highest maximum, and check that.

        Parameters
        ----------
        data
            A long table: a pandas or polars DataFrame, or a pyarrow Table. It is not changed.
        cov
            "hessian", "robust" (by market and period) or an `HAC`. See also `with_cov`.
        starts
            How many, spread over alpha and gamma. Or a list of them, each a mapping from any of the
            parameters' names to values.
        max_iterations
            Newton steps from each start.
        cores
            The most threads to use, or None for all that the process may. The result does not
            depend on it.
        missing
            "raise" or "drop", in place of the model's own setting.

        Raises
        ------
        DataError
            If the table cannot be fitted, as when a term separates the choices perfectly.
        """
        check_cov(cov)
        max_iterations = whole_number("max_iterations", max_iterations, least=0)
        equation, cores = self._equation, resolve_cores(cores)
        with one_blas_thread():
            table = self._open(data, equation, missing)
            games = read_games(table, equation, whole=bool(self.rivals))
            chosen = read_choices(table, equation.response, games.rows)
            self._check(games, chosen, str(equation.response), cov)
            if self.rivals:
                warn_of_loners(table, games)
            design, sample = equation.terms.design(table, games.rows), self._sample(data, games)
            terms = self._standard(design, games, chosen)
            if isinstance(cov, HAC):
                hac_arguments(cov, sample)  # so that a bad column costs no search
            table.report_drops()

            nodes, pairwise = self.nodes if self._has_shock else 1, self.likelihood == "pairwise"
            likelihood = Likelihood(games, terms.values, 2 * chosen - 1, nodes, pairwise, cores)
            plain = self._plain_probit(likelihood, table, terms, chosen)
            names, to_user = [*terms.names, "alpha", "gamma"], block_diag(terms.to_user, np.eye(2))
            movable = np.ones(len(names), bool)
            movable[ALPHA:] = self._solves_rivals, self._has_shock
            if self.rivals == "realised":  # its alpha is a term's coefficient
                names[ALPHA] = ""
            climbs = [
                climb_from(start, likelihood, movable, max_iterations)
                for start in find_starts(starts, likelihood, plain, movable, names, to_user)
            ]
            fit = StrategicFit(self, likelihood, climbs, names, movable, to_user, design, sample)
            fit._use(cov, cores)
        return fit

    @property
    def _solves_rivals(self) -> bool:
        return bool(self.rivals) and self.rivals != "realised"

    @property
    def _has_shock(self) -> bool:
        """Given the shock, the count of rivals would give a player's own choice away."""
        return self.common_shock and self.rivals != "realised"

    def _is_composite(self, games: Games) -> bool:
        return self.likelihood == "pairwise" and bool(games.sizes[-1] > 2)

    def _check(self, games: Games, chosen: Floats, response: str, cov: Cov) -> None:
        if chosen.min() == chosen.max():
            raise DataError(f"{response!r} never varies: it is always {chosen[0]:g}.")
        if games.sizes[-1] == 1 and (self.rivals or self.common_shock):
            raise DataError(
                f"Every {' and '.join(self._keys[:-1])} has one player, so there are no rivals, "
                f"and alpha and gamma cannot be estimated. Check that player={self.player!r} is "
                "the right column, or fit a plain probit with rivals=False, common_shock=False."
            )
        StrategicFit._check_cov(cov, self._is_composite(games))

    def _standard(self, design: Design, games: Games, chosen: Floats) -> Standard:
        for name in {"alpha", "gamma"} & set(design.names):
            raise DataError(f"{name!r} is the name of a parameter. Rename the column.")
        if self.rivals == "realised":
            values = np.column_stack([design.values, games.rivals_sum(chosen)])
            design = design._replace(values=values, names=[*design.names, "alpha"])
        return standard_design(design, "the formula")

    def _plain_probit(
        self, likelihood: Likelihood, table: Table, terms: Standard, chosen: Floats
    ) -> Floats:
        """Under separation its gain vanishes, but its steps do not."""
        climb, equation = plain_probit(likelihood), self._equation
        margin = likelihood.signs * (terms.values @ climb.point.params[:ALPHA])
        running = np.abs(terms.values @ climb.step[:ALPHA]).max() > 1e-3 or margin.min() > 0
        if running or not climb.converged:
            rows, variables = likelihood.games.rows, equation.terms.variables
            check_separation(table, rows, variables, terms, chosen, str(equation.response))
        return climb.point.params
