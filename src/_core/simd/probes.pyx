"""Python entry points to the vector special functions and to over-relaxation, for the tests."""

from arrays cimport as_lanes, as_streams, new_lanes
from rng.truncated cimport overrelax_excess
from simd.lanes cimport LANES, lanes
from simd.special cimport (
    exp_lanes, factor_normal_cdf, find_quantiles, find_smaller_tails, inverse_mills_ratio,
    log_lanes, lower_tail_exponent, scaled_tail,
)


def evaluate(str name, values):
    """The named function of `values`, whose size must be a multiple of LANES."""
    result = values.copy()
    cdef list owner = []
    cdef Py_ssize_t n = values.size // LANES, i
    cdef const lanes* x = as_lanes(values, n)
    cdef lanes* out = as_lanes(result, n)
    cdef lanes* work = new_lanes(owner, n)
    if name == "smaller_tail":
        find_smaller_tails(x, out, n)
    elif name == "quantile":
        find_quantiles(out, work, n)
    else:
        factor_normal_cdf(x, out, work, n)
        for i in range(n):
            if name == "exp":
                out[i] = exp_lanes(x[i])
            elif name == "log":
                out[i] = log_lanes(x[i])
            elif name == "scaled_tail":
                out[i] = scaled_tail(x[i])
            elif name == "log_normal_cdf":
                out[i] = log_lanes(out[i]) + lower_tail_exponent(x[i])
            elif name == "inverse_mills_ratio":
                out[i] = inverse_mills_ratio(x[i], out[i], work[i])
            else:
                raise ValueError(f"there is no function {name!r}")
    return result


def overrelax(stream_state, start, excess):
    """`overrelax_excess`, which changes `excess` in place."""
    cdef list owner = []
    cdef Py_ssize_t n = start.size // LANES
    overrelax_excess(
        as_streams(stream_state, 1), as_lanes(start, n), as_lanes(excess, n),
        new_lanes(owner, 2 * n), n,
    )
