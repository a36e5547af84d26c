"""Fit the approximations behind the vector exp, log, normal tail and normal quantile.

Run: python tools/fit_normal_tables.py > src/_core/simd/normal_tables.h
"""

import mpmath as mp

mp.mp.dps = 60
POINTS = 240


def nodes(low, high):
    angles = (mp.pi * (i + 0.5) / POINTS for i in range(POINTS))
    return [(low + high) / 2 - (high - low) / 2 * mp.cos(angle) for angle in angles]


def fit(xs, ys, sizes, top, bottom):
    """Fit P/Q by reweighted least squares. Returns both, and the worst error over `sizes`."""
    denominators = [mp.mpf(1)] * len(xs)
    for _ in range(8 if bottom else 1):
        rows, targets = [], []
        for x, y, size, denominator in zip(xs, ys, sizes, denominators, strict=True):
            row = [x**k for k in range(top + 1)] + [-y * x**k for k in range(1, bottom + 1)]
            rows.append([value / (size * denominator) for value in row])
            targets.append(y / (size * denominator))
        with mp.workdps(200):
            design = mp.matrix(rows)
            solution = list(mp.lu_solve(design.T * design, design.T * mp.matrix(targets)))
        p, q = solution[: top + 1], [mp.mpf(1), *solution[top + 1 :]]
        denominators = [value_at(q, x) for x in xs]
    errors = zip(xs, ys, sizes, denominators, strict=True)
    return p, q, max(abs(value_at(p, x) / d - y) / size for x, y, size, d in errors)


def value_at(coefficients, x):
    return mp.fsum(c * x**k for k, c in enumerate(coefficients))


def emit(name, what, xs, function, top, bottom=0, floor=0):
    ys = [function(x) for x in xs]
    p, q, error = fit(xs, ys, [max(abs(y), floor) for y in ys], top, bottom)
    print(f"\n/* {what}; error {float(error):.0e}. */")
    for suffix, values in [("_TOP", p), ("_BOTTOM", q)] if bottom else [("", p)]:
        print(f"static const double MB_{name}{suffix}[{len(values)}] = {{")
        for start in range(0, len(values), 3):
            print("    " + " ".join(f"{float(v)!r}," for v in values[start : start + 3]))
        print("};")


def scaled_tail(x):
    return mp.ncdf(-x) * mp.exp(x * x / 2)


def quantile(root):
    return mp.findroot(lambda x: mp.log(mp.ncdf(-x)) + root * root / 2, root - 1 / root)


def log_series(square):
    return 2 * mp.atanh(mp.sqrt(square)) / mp.sqrt(square)


print("/* Written by tools/fit_normal_tables.py. Coefficients rise in degree. */")
print("#pragma once")
emit("EXP", "exp(x) for |x| < log(2) / 2", nodes(-0.347, 0.347), mp.exp, 11)
emit("LOG", "2 atanh(s) / s in s^2, for |s| < 0.172", nodes(0, 0.0295), log_series, 7)
emit(
    "TAIL",
    "Pr(Z > x) exp(x^2 / 2) for x >= 0",
    [4 * t / (1 - t) for t in nodes(0, 1)],
    scaled_tail,
    9,
    10,
)
emit(
    "QUANTILE",
    "The x with Pr(Z > x) = exp(-r^2 / 2), for 1.17 < r < 13",
    [mp.exp(t) for t in nodes(mp.log(1.17), mp.log(13))],
    quantile,
    10,
    9,
    floor=1,
)
