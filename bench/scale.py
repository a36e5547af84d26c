"""The rows without a peer: growth, second cores, and the largest runs."""

from harness import duration, goal, line, measure, speed_up

# By case of growth.py: what is measured, and the floors for two cores on one chain and on two.
CASES = {
    "tobit": ("Tobit, 200 to 2,000 households", 1.6, 1.8),
    "changepoint": ("Changepoints, 300 to 3,000 firms", None, 1.8),
    "error_correction": ("Error correction, 25 to 250 markets", None, 1.8),
    "error_correction_weeks": ("Error correction, 400 to 4,000 weeks", None, None),
    "pricing": ("Pricing with common shocks, 52 to 520 weeks", None, 1.8),
    "cobb_douglas": ("Cobb-Douglas with random effects, 21 to 210 regions", None, 1.8),
    "strategic": ("Strategic probit, 100 to 1,000 stores", None, None),
    "hac": ("HAC sum, 100,000 to a million rows", None, None),
}


def growth():
    lines, runs = [], {}
    for name, (what, one_chain, two_chains) in CASES.items():
        run = runs[name] = measure(name, script="growth.py", pinned=False)
        parts = {
            key: run[key] for key in ("preparing", "a sweep", "a call", "memory") if key in run
        }
        shown = [", ".join(cost(key, pair[size]) for key, pair in parts.items()) for size in (1, 0)]
        ratios = [round(large / small, 1) for small, large in parts.values()]
        floor = "a flat sweep" if name.endswith("weeks") else goal("linear", max(ratios) <= 10)
        lines.append(line(what, *shown, f"{', '.join(map(str, ratios))} times", floor))
        if "threads" in run:
            subject = "The larger" + "'s one chain" * ("a sweep" in run)
            lines.append(on_two_cores(f"{subject} on two cores", run["threads"], one_chain))
        if "chains" in run:
            lines.append(on_two_cores("Two chains of the smaller", run["chains"], two_chains))
    return lines, runs


def cost(name, value):
    return (
        f"{float(f'{value / 1e6:.3g}'):,g} MB" if name == "memory" else f"{name} {duration(value)}"
    )


def on_two_cores(what, seconds, floor):
    one, two = seconds
    return line(what, duration(two), f"one core, {duration(one)}", *speed_up(one / two, floor))


def wide_panel():
    run = measure("wide_panel")
    seconds, size = run["seconds"], run["gigabytes"]
    what = "Tobit, 2,000 x 6 x 200, 15 + 15 slopes: a sweep"
    return [
        line(what, duration(seconds), floor=goal("250 ms", seconds < 0.25)),
        line("Its peak memory, with the table", f"{size:.2f} GB", floor=goal("3 GB", size < 3)),
    ], run


def tobit_prediction():
    run = measure("tobit_prediction")
    return [
        line(
            f"Its `{name}`, from 1,000 draws",
            f"{run[name][0]:.0f} s, {run[name][1]:.2f} GB more",
            f"the table and the fit, {run['held_gigabytes']:.2f} GB",
            floor=goal("2 GB", run[name][1] + run["held_gigabytes"] < 2),
        )
        for name in ("predict", "decompose")
    ], run


def checkpoints():
    long = measure("million_sweeps")
    lines = [
        line(
            "A million sweeps with a checkpoint, all kept: memory",
            f"{long['late']:.0f} MB at most",
            f"{long['early']:.0f} MB after a tenth",
            f"{long['on_disk']:.0f} MB on disk",
            "flat",
        )
    ]
    costs = {
        size: measure("checkpoint_cost", size, draws) for size, draws in [(20, 3000), (2000, 300)]
    }
    for size, run in costs.items():
        what = f"Checkpoints' share of a fit, {size:,} x 6 x 200"
        hashing = f"hashing the table is {run['hashing']:.1%}"
        floor = goal("3%", run["share"] < 0.03)
        lines.append(
            line(what, f"{run['share']:.1%}", f"of {run['seconds']:.0f} s", hashing, floor)
        )
    return lines, {"long": long, "costs": costs}


def error_correction_paper():
    run = measure("error_correction_paper")
    what = "Horváth and Fok's run: 25 x 4 x 400, two controls, 200,000 sweeps"
    cost = f"{run['seconds']:.0f} s, {run['gigabytes']:.2f} GB"
    return [line(what, cost, result=f"least ESS {run['least_ess']:,.0f} of 10,000")], run


def pricing_comparison():
    run = measure("pricing_comparison")
    what = "Four pricing stories on 52 weeks: default fits and `compare`"
    return [line(what, f"{run['seconds']:.0f} s", floor=goal("60 s", run["seconds"] < 60))], run


ROWS = growth, wide_panel, tobit_prediction, checkpoints, error_correction_paper, pricing_comparison
