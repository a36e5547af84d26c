"""Posterior summaries and convergence checks, computed by arviz-stats.

R-hat and the effective sample sizes are the rank-normalised ones of Vehtari et al. (2021). Unless a
function says otherwise, `draws` is one parameter's, as chain x draw.
"""

import importlib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mktbayes._utils.arguments import suggest
from mktbayes._utils.errors import ConvergenceWarning, warn
from mktbayes._utils.types import Floats
from mktbayes.results._display.tables import SummaryTable

R_HAT_LIMIT = 1.01
FAR_APART = 1.05  # an R-hat
ESS_PER_CHAIN = 100
MIN_DRAWS_AFTER_THINNING = 2000  # per chain, in the convergence checks
MIN_DRAWS = 8  # per chain, for diagnostics of any kind


def scalars(
    posterior: xr.Dataset, var_names: str | Sequence[str] | None = None
) -> Iterator[tuple[str, Floats]]:
    """Each distinct scalar parameter: its label, and its draws by chain and draw."""
    by_variable = {str(name): dict(_entries(posterior[name])) for name in posterior.data_vars}
    by_label = {
        label: draws for entries in by_variable.values() for label, draws in entries.items()
    }
    wanted = [var_names] if isinstance(var_names, str) else var_names
    if wanted is not None and not len(wanted):
        raise ValueError("var_names is empty")
    for name in by_variable if wanted is None else wanted:
        if name in by_variable:
            yield from by_variable[name].items()
        elif name in by_label:
            yield name, by_label[name]
        elif (mirrored := re.sub(r"\[(.*), (.*)\]$", r"[\2, \1]", name)) in by_label and (
            "symmetric" in posterior[name.partition("[")[0]].attrs
        ):
            yield name, by_label[mirrored]
        else:
            known = by_label if "[" in name else by_variable
            raise ValueError(f"The fit has no parameter {name!r}. {suggest(name, known)}")


def _entries(variable: xr.DataArray) -> Iterator[tuple[str, Floats]]:
    """A variable's scalars. Of a symmetric matrix, the upper triangle, less a unit diagonal."""
    values = variable.to_numpy()
    labels = [[str(label) for label in variable.get_index(dim)] for dim in variable.dims[2:]]
    offset = {"covariance": 0, "correlation": 1}.get(variable.attrs.get("symmetric", ""))
    for index in np.ndindex(values.shape[2:]):
        if offset is None or index[-1] >= index[-2] + offset:
            inside = ", ".join(names[i] for names, i in zip(labels, index, strict=True))
            name = f"{variable.name}[{inside}]" if index else str(variable.name)
            yield name, values[(slice(None), slice(None), *index)]


def array_stats() -> Any:
    return importlib.import_module("arviz_stats.base").array_stats  # a slow import, so deferred


def _can_diagnose(draws: Floats) -> bool:
    """Whether there are enough draws, and they vary.

    Chains start apart, so a parameter with one value throughout is fixed by the model.
    """
    return draws.shape[1] >= MIN_DRAWS and bool(draws.min() < draws.max())


def r_hat(draws: Floats) -> float:
    """Split R-hat. A single chain is first cut in two, so that its quarters are compared."""
    if not _can_diagnose(draws):
        return np.nan
    if len(draws) == 1:
        draws = draws[0, draws.size % 2 :].reshape(2, -1)
    return float(array_stats().rhat(draws))


def ess(draws: Floats, method: str = "bulk") -> float:
    prob = (0.05, 0.95) if method == "tail" else None
    return (
        float(array_stats().ess(draws, method=method, prob=prob))
        if _can_diagnose(draws)
        else np.nan
    )


def mcse(draws: Floats) -> float:
    """The Monte Carlo standard error of the mean."""
    if not _can_diagnose(draws):
        return np.nan
    # arviz-stats takes draws that span under 1e-15 for constant, whatever their unit.
    spread = draws.std()
    return float(spread * array_stats().mcse(draws / spread))


def hdi(draws: Floats, prob: float) -> tuple[float, float]:
    """The highest-density interval."""
    low, high = array_stats().hdi(draws.ravel(), prob)
    return float(low), float(high)


def hdis(draws: Floats, prob: float) -> tuple[Floats, Floats]:
    """Highest-density intervals of many parameters, whose draws run along the first axis."""
    if not draws[0].size:
        return draws[0], draws[0]
    ends = array_stats().hdi(np.ascontiguousarray(np.moveaxis(draws, 0, -1)), prob, axis=-1)
    return ends[..., 0], ends[..., 1]


def geweke_z(draws: Floats) -> float:
    """Geweke's (1992) z: the mean of the chains' first tenths against that of their last halves."""
    early, late = draws[:, : draws.shape[1] // 10], draws[:, draws.shape[1] // 2 :]
    error = np.hypot(mcse(early), mcse(late))
    return np.nan if np.isnan(error) else float((early.mean() - late.mean()) / error)


def summarise(
    posterior: xr.Dataset, var_names: str | Sequence[str] | None, prob: float, geweke: bool
) -> pd.DataFrame:
    columns = ["mean", "sd", "hdi_low", "hdi_high", "mcse", "ess_bulk", "ess_tail", "r_hat"]
    rows = {
        name: [
            draws.mean(),
            draws.std(ddof=1) if draws.size > 1 else np.nan,
            *hdi(draws, prob),
            mcse(draws),
            ess(draws),
            ess(draws, "tail"),
            r_hat(draws),
            *([geweke_z(draws)] if geweke else []),
        ]
        for name, draws in scalars(posterior, var_names)
    }
    return SummaryTable(list(rows.values()), list(rows), columns + ["geweke_z"] * geweke)


def _thinned(posterior: xr.Dataset, min_draws: float) -> xr.Dataset:
    """Thin to no fewer than `min_draws` per chain, to bound the time that checks take.

    A slowly mixing chain, which is what the checks look for, loses little information by it.
    """
    return posterior.isel(draw=slice(None, None, max(1, int(posterior.sizes["draw"] // min_draws))))


def meets_targets(posterior: xr.Dataset, min_ess: float | None, max_r_hat: float | None) -> bool:
    """Whether every parameter meets the targets. One that the model fixes gives NaN, and passes.

    Thinned draws are tried first, because they show a failure sooner.
    """
    thinned = _thinned(posterior, max(MIN_DRAWS_AFTER_THINNING, 4 * (min_ess or 0)))
    return not any(
        (min_ess and ess(draws) < min_ess) or (max_r_hat and r_hat(draws) > max_r_hat)
        for view in [thinned] * (thinned.sizes["draw"] < posterior.sizes["draw"]) + [posterior]
        for _, draws in scalars(view)
    )


def convergence_table(posterior: xr.Dataset) -> pd.DataFrame:
    """Each parameter's `r_hat` and `ess`."""
    posterior = _thinned(posterior, MIN_DRAWS_AFTER_THINNING)
    return pd.DataFrame(
        {name: {"r_hat": r_hat(draws), "ess": ess(draws)} for name, draws in scalars(posterior)}
    ).T


def has_converged(table: pd.DataFrame, chains: int) -> bool:
    return bool(
        table["r_hat"].max() <= R_HAT_LIMIT and table["ess"].min() >= ESS_PER_CHAIN * chains
    )


def describe_convergence(table: pd.DataFrame, chains: int) -> str:
    worst, fewest = table["r_hat"].max(), table["ess"].min()
    if np.isnan(worst):
        return "There are too few draws to check convergence."
    good = has_converged(table, chains)
    verdict = "converged" if good else "NOT converged" if worst > FAR_APART else "not yet converged"
    return (
        f"The chains have {verdict}: the highest R-hat is {worst:.3f}, and "
        f"the fewest effective draws {fewest:,.0f}." + " See fit.diagnose()." * (not good)
    )


def warn_if_far_apart(posterior: xr.Dataset) -> None:
    """For a decision, which may be made long after `fit` gave its own warning."""
    thinned = _thinned(posterior, MIN_DRAWS_AFTER_THINNING)
    if (worst := pd.Series([r_hat(draws) for _, draws in scalars(thinned)]).max()) > FAR_APART:
        warn(
            f"This rests on chains that have not converged: the highest R-hat is {worst:.3f}. "
            "Do not act on it. fit.diagnose() says what to do.",
            ConvergenceWarning,
        )


def check_convergence(posterior: xr.Dataset, modes: str | None = None) -> pd.DataFrame:
    """Warn of high R-hats and low effective sample sizes, and say how much longer to run.

    `modes` is a model's own advice, which takes the place of that when the chains are far apart.
    Returns the `convergence_table`.
    """
    table = convergence_table(posterior)
    if posterior.sizes["draw"] < MIN_DRAWS:
        warn("There are too few draws to check convergence. Raise draws=.", ConvergenceWarning)
        return table
    wanted = ESS_PER_CHAIN * posterior.sizes["chain"]
    high_r_hat = table.r_hat[table.r_hat > R_HAT_LIMIT].sort_values(ascending=False)
    low_ess = table.ess[table.ess < wanted].sort_values()
    findings = [
        f"{problem} for {len(worst)} of {len(table)} parameters, worst "
        + ", ".join(f"{name} ({value:{style}})" for name, value in worst.head(3).items())
        + "."
        for problem, worst, style in [
            (f"R-hat is over {R_HAT_LIMIT}", high_r_hat, ".3f"),
            (f"There are under {wanted} effective draws", low_ess, ".0f"),
        ]
        if len(worst)
    ]
    if modes and table.r_hat.max() > FAR_APART:
        warn(
            f"{' '.join(findings)} If the run was short, raise draws= and tune=. {modes}",
            ConvergenceWarning,
        )
    elif findings:
        factor = max(2, int(np.ceil(2 * wanted / table.ess.min())))
        warn(
            f"{' '.join(findings)} Try a run {factor} times as long, by raising thin= or draws=, "
            "and tune= with it. If fit.plot_trace() then shows chains that stay apart, the "
            "posterior may have several modes: simplify the model or tighten its priors.",
            ConvergenceWarning,
        )
    return table
