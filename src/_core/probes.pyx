"""The vector special functions on arrays, so that tests can hold them to high precision."""

from arrays cimport as_lanes, as_streams, new_lanes
from lanes cimport LANES, lanes
from special cimport (
    exp_lanes, find_quantiles, find_smaller_tails, hazard_of, left_exponent, log_lanes, scaled_tail,
    split_chances,
)
from truncated cimport reflect_excess


def evaluate(str name, values):
    """`values` must fill whole lanes."""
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
        split_chances(x, out, work, n)
        for i in range(n):
            if name == "exp":
                out[i] = exp_lanes(x[i])
            elif name == "log":
                out[i] = log_lanes(x[i])
            elif name == "scaled_tail":
                out[i] = scaled_tail(x[i])
            elif name == "log_chance":
                out[i] = log_lanes(out[i]) + left_exponent(x[i])
            elif name == "hazard":
                out[i] = hazard_of(x[i], out[i], work[i])
            else:
                raise ValueError(f"there is no function {name!r}")
    return result


def reflect(stream_state, start, excess):
    """In place."""
    cdef list owner = []
    cdef Py_ssize_t n = start.size // LANES
    reflect_excess(
        as_streams(stream_state, 1), as_lanes(start, n), as_lanes(excess, n),
        new_lanes(owner, 2 * n), n,
    )
