"""One chain of nutpie, timed and summarised as the other peers are."""

import time

import arviz as az
import nutpie


def run(compiled, names, draws, warmup, **options):
    """The model's variable "report" has the parameters in `names`.

    nutpie does not time its warm-up, so that is taken as its share of the gradients.
    """
    start = time.process_time()
    fit = nutpie.sample(
        compiled, draws=draws, tune=warmup, chains=1, cores=1, seed=0, progress_bar=False, **options
    )
    seconds = time.process_time() - start
    kept = dict(zip(names, fit.posterior["report"].values[0].T, strict=True))
    ess = {name: float(az.ess(x)) for name, x in kept.items()}
    steps, early = (s["n_steps"].values for s in (fit.sample_stats, fit.warmup_sample_stats))
    return {
        "cpu_seconds": seconds,
        "warmup_seconds": seconds * early.sum() / (steps.sum() + early.sum()),
        "draws": draws,
        "min_ess": min(ess.values()),
        "ess_per_second": min(ess.values()) / seconds,
        "slowest": min(ess, key=ess.get),
        "divergences": int(fit.sample_stats["diverging"].sum()),
        "max_rhat": max(float(az.rhat(x.reshape(2, -1))) for x in kept.values()),
        "steps_per_draw": steps.mean(),
        "us_per_step": 1e6 * seconds / (steps.sum() + early.sum()),
        "posterior": {k: [x.mean(), x.std(), az.mcse(x).item()] for k, x in kept.items()},
    }
