"""Fit the approximations behind the vector exp, log, normal tail and normal quantile.

Run: python tools/fit_normal_tables.py > src/_core/simd/normal_tables.h
"""

import mpmath as mp

mp.mp.dps = 60
POINTS = 240


def chebyshev_nodes(low, high):
    angles = (mp.pi * (i + 0.5) / POINTS for i in range(POINTS))
    return [(low + high) / 2 - (high - low) / 2 * mp.cos(angle) for angle in angles]


def fit(xs, ys, error_scales, p_degree, q_degree):
    """Fit a ratio of polynomials P/Q, with Q(0) = 1, by iteratively reweighted least squares.

    Each round fits P - y Q = 0, weighted by the previous Q (Sanathanan and Koerner 1963). Returns
    the coefficients of both, and the largest error relative to `error_scales`.
    """
    denominators = [mp.mpf(1)] * len(xs)
    for _ in range(8 if q_degree else 1):
        rows, targets = [], []
        for x, y, scale, denominator in zip(xs, ys, error_scales, denominators, strict=True):
            row = [x**k for k in range(p_degree + 1)] + [-y * x**k for k in range(1, q_degree + 1)]
            rows.append([value / (scale * denominator) for value in row])
            targets.append(y / (scale * denominator))
        with mp.workdps(200):
            design = mp.matrix(rows)
            solution = list(mp.lu_solve(design.T * design, design.T * mp.matrix(targets)))
        p, q = solution[: p_degree + 1], [mp.mpf(1), *solution[p_degree + 1 :]]
        denominators = [value_at(q, x) for x in xs]
    errors = zip(xs, ys, error_scales, denominators, strict=True)
    return p, q, max(abs(value_at(p, x) / d - y) / scale for x, y, scale, d in errors)


def value_at(coefficients, x):
    return mp.fsum(c * x**k for k, c in enumerate(coefficients))


def print_table(name, description, xs, function, p_degree, q_degree=0, min_scale=0):
    """Fit `function` and print its C arrays. Errors are relative to max(|y|, min_scale)."""
    ys = [function(x) for x in xs]
    p, q, error = fit(xs, ys, [max(abs(y), min_scale) for y in ys], p_degree, q_degree)
    print(f"\n/* {description}; error {float(error):.0e}. */")
    for suffix, values in [("_NUMER", p), ("_DENOM", q)] if q_degree else [("", p)]:
        print(f"static const double MB_{name}{suffix}[{len(values)}] = {{")
        for start in range(0, len(values), 3):
            print("    " + " ".join(f"{float(v)!r}," for v in values[start : start + 3]))
        print("};")


def scaled_tail(x):
    return mp.ncdf(-x) * mp.exp(x * x / 2)


def quantile(r):
    """The x with Pr(Z > x) = exp(-r^2 / 2)."""
    return mp.findroot(lambda x: mp.log(mp.ncdf(-x)) + r * r / 2, r - 1 / r)


def log_series(square):
    return 2 * mp.atanh(mp.sqrt(square)) / mp.sqrt(square)


print("/* Written by tools/fit_normal_tables.py. Coefficients rise in degree. */")
print("#pragma once")
print_table("EXP", "exp(x) for |x| < log(2) / 2", chebyshev_nodes(-0.347, 0.347), mp.exp, 11)
print_table(
    "LOG", "2 atanh(s) / s in s^2, for |s| < 0.172", chebyshev_nodes(0, 0.0295), log_series, 7
)
print_table(
    "TAIL",
    "Pr(Z > x) exp(x^2 / 2) for x >= 0",
    [4 * t / (1 - t) for t in chebyshev_nodes(0, 1)],
    scaled_tail,
    9,
    10,
)
print_table(
    "QUANTILE",
    "The x with Pr(Z > x) = exp(-r^2 / 2), for 1.17 < r < 13",
    [mp.exp(t) for t in chebyshev_nodes(mp.log(1.17), mp.log(13))],
    quantile,
    10,
    9,
    min_scale=1,
)
