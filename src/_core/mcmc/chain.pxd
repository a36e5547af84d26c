# Running a chain: warm-up, thinning, and the stores of draws. A family supplies four functions.

from libc.math cimport isfinite
from libc.stdint cimport int64_t

from arrays cimport as_doubles, as_int64, new_doubles
from linalg.small_matrix cimport copy


cdef struct Family:
    void* chain
    # Both return False after a bad number. `resume` remakes what the sweep caches of the state.
    bint (*resume)(void* chain) noexcept nogil
    bint (*sweep)(void* chain) noexcept nogil
    void (*report_population)(void* chain, double* out) noexcept nogil
    void (*report_units)(void* chain, double* out) noexcept nogil
    Py_ssize_t n_population, n_unit_values


cdef struct Clock:
    int64_t sweeps, draws, unit_draws, unit_stride


cdef struct Record:
    int64_t tune, thin, unit_capacity
    Clock* clock
    double* unit_draws
    double* unit_mean
    double* unit_squares  # summed squares about the running mean
    double* unit_values  # scratch


cdef inline Record open_record(object record, const Family* family, list owner) except *:
    """`record` is a mktbayes.sampling._record.Record."""
    cdef Record out
    cdef Py_ssize_t n = family.n_unit_values
    out.tune = record.tune
    out.thin = record.thin
    out.unit_capacity = len(record.unit_draws)
    out.clock = <Clock*>as_int64(record.clock, 4)
    out.unit_draws = as_doubles(record.unit_draws, out.unit_capacity * n)
    out.unit_mean = as_doubles(record.unit_mean, n)
    out.unit_squares = as_doubles(record.unit_squares, n)
    out.unit_values = new_doubles(owner, n)
    return out


cdef inline bint advance_chain(
    const Family* family, Record* record, int64_t sweeps, object out
) except -1:
    """Runs whole sweeps without the GIL. Draws kept on the way fill `out` from its first row."""
    cdef Py_ssize_t rows = len(out)
    cdef double* draws = as_doubles(out, rows * family.n_population)
    cdef int64_t due = max(record.clock.sweeps + sweeps - record.tune, 0) // record.thin
    cdef bint good
    if due - record.clock.draws > rows:
        raise ValueError(f"{sweeps} sweeps keep more than the {rows} draws that there is room for")
    with nogil:
        good = family.resume(family.chain) and run_sweeps(family, record, sweeps, draws)
    return good


cdef inline bint run_sweeps(
    const Family* family, Record* record, int64_t sweeps, double* draws
) noexcept nogil:
    cdef Clock* clock = record.clock
    cdef int64_t _sweep, past
    for _sweep in range(sweeps):
        if not family.sweep(family.chain):
            return False
        past = clock.sweeps + 1 - record.tune
        if past > 0 and past % record.thin == 0:
            family.report_population(family.chain, draws)
            family.report_units(family.chain, record.unit_values)
            if not (
                all_finite(draws, family.n_population)
                and all_finite(record.unit_values, family.n_unit_values)
            ):
                return False
            keep_units(record, family.n_unit_values)
            draws += family.n_population
            clock.draws += 1
        clock.sweeps += 1
    return True


cdef inline bint all_finite(const double* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        if not isfinite(values[i]):
            return False
    return True


cdef inline void keep_units(Record* record, Py_ssize_t n) noexcept nogil:
    """Keeps every 2^k-th draw. k does not depend on the run's length, so a run can be extended."""
    cdef Clock* clock = record.clock
    cdef double weight = 1.0 / (clock.draws + 1), change
    cdef Py_ssize_t i
    for i in range(n):
        change = record.unit_values[i] - record.unit_mean[i]
        record.unit_mean[i] += change * weight
        record.unit_squares[i] += change * (record.unit_values[i] - record.unit_mean[i])
    if record.unit_capacity == 0 or clock.draws % clock.unit_stride:
        return
    if clock.unit_draws == record.unit_capacity:
        clock.unit_draws = (clock.unit_draws + 1) // 2
        clock.unit_stride *= 2
        for i in range(1, clock.unit_draws):
            copy(record.unit_draws + i * n, record.unit_draws + 2 * i * n, n)
        if clock.draws % clock.unit_stride:
            return
    copy(record.unit_draws + clock.unit_draws * n, record.unit_values, n)
    clock.unit_draws += 1
