"""Refusing, before it starts, a run whose result would not fit in memory."""

from mktbayes._utils.resources import memory_limit
from mktbayes.sampling._chain import Sampler
from mktbayes.sampling._settings import Settings

COPIES_WHILE_LABELLING = 3  # raw draws, labelled ones with full matrices, and temporaries


def check_memory(sampler: Sampler, settings: Settings) -> None:
    chains, limit = len(settings.chains), memory_limit()
    population = 8 * COPIES_WHILE_LABELLING * chains * settings.draws * sampler.n_population_values
    units = 8 * (chains + 1) * min(settings.unit_draws, settings.draws) * sampler.n_unit_values
    if population + units <= limit:
        return
    factor = -(-2 * population // int(limit))
    remedy = (
        f"Keep fewer draws of as many sweeps, such as draws={max(1, settings.draws // factor)} "
        f"with thin={settings.thin * factor}"
        if population > units
        else "Lower unit_draws=, which leaves the units' means and standard deviations whole"
    )
    raise MemoryError(
        f"The kept draws would need {(population + units) / 1e9:,.1f} GB of memory "
        f"({units / 1e9:,.1f} GB of it for the units' own), and this process may use "
        f"{limit / 1e9:,.1f} GB. {remedy}."
    )
