"""Summaries and convergence checks. The estimators are arviz-stats'."""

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

R_HAT_LIMIT = 1.01
PARETO_LIMIT = 0.7
ESS_PER_CHAIN = 100
CHECKED = 2000  # draws a chain, at least
FEWEST_DRAWS = 8  # for diagnostics of any kind


def scalars(
    posterior: xr.Dataset, var_names: str | Sequence[str] | None = None
) -> Iterator[tuple[str, Floats]]:
    """Each distinct scalar parameter: its label, and its draws by chain and draw."""
    every = {str(name): dict(_entries(posterior[name])) for name in posterior.data_vars}
    single = {label: draws for entries in every.values() for label, draws in entries.items()}
    wanted = [var_names] if isinstance(var_names, str) else var_names
    if wanted is not None and not len(wanted):
        raise ValueError("var_names is empty")
    for name in every if wanted is None else wanted:
        if name in every:
            yield from every[name].items()
        elif name in single:
            yield name, single[name]
        elif (mirrored := re.sub(r"\[(.*), (.*)\]$", r"[\2, \1]", name)) in single and (
            "symmetric" in posterior[name.partition("[")[0]].attrs
        ):
            yield name, single[mirrored]
        else:
            known = single if "[" in name else every
            raise ValueError(f"The fit has no parameter {name!r}. {suggest(name, known)}")


def _entries(variable: xr.DataArray) -> Iterator[tuple[str, Floats]]:
    values = variable.to_numpy()
    labels = [[str(label) for label in variable.get_index(dim)] for dim in variable.dims[2:]]
    offset = {"covariance": 0, "correlation": 1}.get(variable.attrs.get("symmetric", ""))
    for index in np.ndindex(values.shape[2:]):
        if offset is None or index[-1] >= index[-2] + offset:
            inside = ", ".join(names[i] for names, i in zip(labels, index, strict=True))
            name = f"{variable.name}[{inside}]" if index else str(variable.name)
            yield name, values[(slice(None), slice(None), *index)]


def _stats() -> Any:
    return importlib.import_module("arviz_stats.base").array_stats  # slow, so not at the top


def _measurable(draws: Floats) -> bool:
    """Chains start apart, so a parameter with one value throughout is fixed by the model."""
    return draws.shape[1] >= FEWEST_DRAWS and bool(draws.min() < draws.max())


def r_hat(draws: Floats) -> float:
    if not _measurable(draws):
        return np.nan
    if len(draws) == 1:
        draws = draws[0, draws.size % 2 :].reshape(2, -1)
    return float(_stats().rhat(draws))


def ess(draws: Floats, method: str = "bulk") -> float:
    prob = (0.05, 0.95) if method == "tail" else None
    return float(_stats().ess(draws, method=method, prob=prob)) if _measurable(draws) else np.nan


def mcse(draws: Floats) -> float:
    if not _measurable(draws):
        return np.nan
    # arviz-stats takes draws that span under 1e-15 for constant, whatever their unit.
    spread = draws.std()
    return float(spread * _stats().mcse(draws / spread))


def hdi(draws: Floats, prob: float) -> tuple[float, float]:
    low, high = _stats().hdi(draws.ravel(), prob)
    return float(low), float(high)


def hdis(draws: Floats, prob: float) -> tuple[Floats, Floats]:
    """Of many parameters at once. The draws run along the first axis."""
    if not draws[0].size:
        return draws[0], draws[0]
    ends = _stats().hdi(np.ascontiguousarray(np.moveaxis(draws, 0, -1)), prob, axis=-1)
    return ends[..., 0], ends[..., 1]


def leave_one_out(log_likelihood: xr.DataArray) -> pd.DataFrame:
    """From chain x draw x unit."""
    if log_likelihood[..., 0].size < 100:
        raise ValueError("Leaving one out needs at least 100 draws.")
    elpd, shape, _ = _stats().loo(log_likelihood.to_numpy(), chain_axis=0, draw_axis=1)
    table = pd.DataFrame({"elpd": elpd, "pareto_k": shape}, log_likelihood.get_index("unit"))
    if (poor := ~(table["pareto_k"] <= PARETO_LIMIT)).any():
        warn(
            f"Pareto's k is over {PARETO_LIMIT} for {poor.sum()} of {len(poor)} units, first "
            f"{poor.idxmax()}. Each sways the fit too much to be left out without refitting, so "
            "its elpd is likely too high.",
            ConvergenceWarning,
        )
    return table


def geweke_z(draws: Floats) -> float:
    """The mean of all chains' first tenths against that of their last halves."""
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
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns + ["geweke_z"] * geweke)


def _thinned(posterior: xr.Dataset, least: float) -> xr.Dataset:
    """Thinning loses little of a slow chain's information, and bounds the time that checks take."""
    return posterior.isel(draw=slice(None, None, max(1, int(posterior.sizes["draw"] // least))))


def meets(posterior: xr.Dataset, least_ess: float | None, most_r_hat: float | None) -> bool:
    """NaN, for a parameter that the model fixes, passes."""
    thinned = _thinned(posterior, max(CHECKED, 4 * (least_ess or 0)))
    return not any(
        (least_ess and ess(draws) < least_ess) or (most_r_hat and r_hat(draws) > most_r_hat)
        for view in [thinned] * (thinned.sizes["draw"] < posterior.sizes["draw"]) + [posterior]
        for _, draws in scalars(view)
    )


def check_convergence(posterior: xr.Dataset) -> None:
    if posterior.sizes["draw"] < FEWEST_DRAWS:
        warn("There are too few draws to check convergence. Raise draws=.", ConvergenceWarning)
        return
    posterior = _thinned(posterior, CHECKED)
    table = pd.DataFrame(
        {name: {"r_hat": r_hat(draws), "ess": ess(draws)} for name, draws in scalars(posterior)}
    ).T
    wanted = ESS_PER_CHAIN * posterior.sizes["chain"]
    apart = table.r_hat[table.r_hat > R_HAT_LIMIT].sort_values(ascending=False)
    slow = table.ess[table.ess < wanted].sort_values()
    findings = [
        f"{problem} for {len(worst)} of {len(table)} parameters, worst "
        + ", ".join(f"{name} ({value:{style}})" for name, value in worst.head(3).items())
        + "."
        for problem, worst, style in [
            (f"R-hat is over {R_HAT_LIMIT}", apart, ".3f"),
            (f"There are under {wanted} effective draws", slow, ".0f"),
        ]
        if len(worst)
    ]
    if findings:
        factor = max(2, int(np.ceil(2 * wanted / table.ess.min())))
        warn(
            f"{' '.join(findings)} Try a run {factor} times as long, by raising thin= or draws=, "
            "and tune= with it. If fit.plot_trace() then shows chains that stay apart, the "
            "posterior may have several modes: simplify the model or tighten its priors.",
            ConvergenceWarning,
        )
