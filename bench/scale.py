"""The rows without a peer: growth, second cores, and the largest runs."""

from harness import duration, line, measure, speed_up

CASES = {  # of growth.py
    "tobit": "Tobit, 200 to 2,000 households",
    "changepoint": "Changepoints, 300 to 3,000 firms",
    "error_correction": "Error correction, 25 to 250 markets",
    "error_correction_weeks": "Error correction, 400 to 4,000 weeks",
    "pricing": "Pricing with common shocks, 52 to 520 weeks",
    "cobb_douglas": "Cobb-Douglas with random effects, 21 to 210 regions",
    "strategic": "Strategic probit, 100 to 1,000 stores",
    "hac": "HAC sum, 100,000 to a million rows",
}


def growth():
    lines, runs = [], {}
    for name, what in CASES.items():
        run = runs[name] = measure(name, script="growth.py", pinned=False)
        parts = {
            key: run[key] for key in ("preparing", "a sweep", "a call", "memory") if key in run
        }
        shown = [", ".join(cost(key, pair[size]) for key, pair in parts.items()) for size in (1, 0)]
        ratios = [round(large / small, 1) for small, large in parts.values()]
        lines.append(line(what, *shown, f"{', '.join(map(str, ratios))} times"))
        if "threads" in run:
            subject = "The larger" + "'s one chain" * ("a sweep" in run)
            lines.append(on_two_cores(f"{subject} on two cores", run["threads"]))
        if "chains" in run:
            lines.append(on_two_cores("Two chains of the smaller", run["chains"]))
    return lines, runs


def cost(name, value):
    return (
        f"{float(f'{value / 1e6:.3g}'):,g} MB" if name == "memory" else f"{name} {duration(value)}"
    )


def on_two_cores(what, seconds):
    one, two = seconds
    return line(what, duration(two), f"one core, {duration(one)}", speed_up(one / two))


def checkpoints():
    long = measure("million_sweeps")
    lines = [
        line(
            "A million sweeps with a checkpoint, all kept: memory",
            f"{long['late']:.0f} MB at most",
            f"{long['early']:.0f} MB after a tenth",
            f"{long['on_disk']:.0f} MB on disk",
        )
    ]
    costs = {
        size: measure("checkpoint_cost", size, draws) for size, draws in [(20, 3000), (2000, 300)]
    }
    for size, run in costs.items():
        what = f"Checkpoints' share of a fit, {size:,} x 6 x 200"
        hashing = f"hashing the table is {run['hashing']:.1%}"
        lines.append(line(what, f"{run['share']:.1%}", f"of {run['seconds']:.0f} s", hashing))
    return lines, {"long": long, "costs": costs}


def error_correction_paper():
    run = measure("error_correction_paper")
    what = "Horváth and Fok's run: 25 x 4 x 400, two controls, 200,000 sweeps"
    cost = f"{run['seconds']:.0f} s, {run['gigabytes']:.2f} GB"
    return [line(what, cost, result=f"least ESS {run['least_ess']:,.0f} of 10,000")], run


def pricing_comparison():
    run = measure("pricing_comparison")
    what = "Four pricing stories on 52 weeks: default fits and `compare`"
    return [line(what, f"{run['seconds']:.0f} s")], run


ROWS = growth, checkpoints, error_correction_paper, pricing_comparison
