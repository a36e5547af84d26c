# The loop that runs a chain: warm-up, thinning, and the storing of draws. A model family supplies
# the four functions of `Family`.
#
# Every kept draw of the population's parameters is stored. The units' values are too many for that,
# so they get a running mean and variance, and an evenly spaced subset of the draws.

from libc.math cimport isfinite
from libc.stdint cimport int64_t

from arrays cimport as_doubles, as_int64, new_doubles
from linalg.small_matrix cimport copy


cdef struct Family:
    void* chain  # the family's own struct, passed to each function
    # Both return False after a bad number. `resume` runs before each batch of sweeps, and
    # recomputes whatever the sweep caches from the state.
    bint (*resume)(void* chain) noexcept nogil
    bint (*sweep)(void* chain) noexcept nogil
    # These write the current draw: n_population and n_unit_values doubles.
    void (*report_population)(void* chain, double* out) noexcept nogil
    void (*report_units)(void* chain, double* out) noexcept nogil
    Py_ssize_t n_population, n_unit_values


cdef struct Clock:
    # The chain's counters, in the order of the array `record.clock`.
    int64_t sweeps, draws  # run and kept so far. The sweeps include warm-up
    int64_t unit_draws, unit_stride  # how many are stored, and how many draws apart


cdef struct Record:
    int64_t tune, thin, unit_capacity
    Clock* clock
    double* unit_draws  # unit_capacity x n_unit_values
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
    """Runs whole sweeps without the GIL. Returns False after a bad number.

    out: rows x n_population. The draws kept in this call fill it from its first row.
    """
    cdef Py_ssize_t rows = len(out)
    cdef double* draws = as_doubles(out, rows * family.n_population)
    cdef int64_t draws_at_end = max(record.clock.sweeps + sweeps - record.tune, 0) // record.thin
    cdef bint good
    if draws_at_end - record.clock.draws > rows:
        raise ValueError(f"{sweeps} sweeps keep more than the {rows} draws that there is room for")
    with nogil:
        good = family.resume(family.chain) and run_sweeps(family, record, sweeps, draws)
    return good


cdef inline bint run_sweeps(
    const Family* family, Record* record, int64_t sweeps, double* draws
) noexcept nogil:
    cdef Clock* clock = record.clock
    cdef int64_t _sweep, after_warmup
    for _sweep in range(sweeps):
        if not family.sweep(family.chain):
            return False
        after_warmup = clock.sweeps + 1 - record.tune
        if after_warmup > 0 and after_warmup % record.thin == 0:
            family.report_population(family.chain, draws)
            family.report_units(family.chain, record.unit_values)
            if not (
                all_finite(draws, family.n_population)
                and all_finite(record.unit_values, family.n_unit_values)
            ):
                return False
            record_units(record, family.n_unit_values)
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


cdef inline void record_units(Record* record, Py_ssize_t n) noexcept nogil:
    """Updates the units' running moments (Welford 1962), and stores every `unit_stride`-th draw.

    When the store is full, every second draw is dropped and the stride doubles. The stride thus
    does not depend on the planned length of the run, so a run can be extended.
    """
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
