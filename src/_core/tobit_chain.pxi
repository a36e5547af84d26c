# What a Tobit chain holds. mktbayes/tobit/_layout.py makes the data arrays, and says how.
#
# Equations run selection first: 0..stores-1 are visit utilities, and the rest are outcomes.
# An occasion's pattern is the set of equations that it observes. Within an occasion, values sit
# in "places": one for each selection equation, then one for each visit.

cdef enum:
    CHUNK = 16  # steps worked on together: enough to hide latency, few enough to stay in cache
    CACHED_LANES = 200000  # a larger design comes from main memory, and is worth fetching ahead


cdef struct Data:
    Py_ssize_t stores, equations, selection_terms, outcome_columns, patterns, blocks
    const int64_t* first_bundle  # by block
    const int64_t* first_step  # by bundle
    const int64_t* first_slot  # by step
    const lanes* selection_design  # step x store x term
    const lanes* side  # step x store: 1 for a visit, -1 for none, 0 for no row
    const lanes* outcome_design  # slot x column: store dummies, then terms
    const lanes* outcome  # slot
    const int32_t* pattern  # step x lane
    const int64_t* run_length  # by step: for how many steps from here the patterns stay the same
    const int64_t* residual_at  # step x lane: where in `residuals` the occasion goes
    const int32_t* equation_at  # pattern x place, or -1
    const int64_t* pattern_count
    const int64_t* first_group  # by pattern
    const int32_t* column_of  # a coefficient of the second level -> its column in the designs

    # Sums over the steps at which every lane has all its rows, or none.
    const int32_t* is_tabulated  # by step
    Py_ssize_t tabulated  # the number of bundles, or zero if no step is
    const lanes* occasions  # bundle
    const lanes* term_sums  # bundle x term x store
    const lanes* term_products  # bundle x pair of terms x pair of stores, as lower triangles


cdef struct Scratch:
    double* work
    lanes* wide


cdef struct Chain:
    Data data
    Level level
    Covariance errors, intercepts, slopes
    Stream* streams  # one for the shared draws, then one for each block
    lanes* utility  # step x store
    int threads, error_updates
    const int64_t* unit_at  # bundle x lane, or -1
    const int32_t* scale_of  # random coefficient -> the selection equation that scales it, or -1

    # Made anew in each sweep.
    lanes* utility_precision  # store x store, the same in every lane
    double* pattern_whitener  # pattern x place x place: the inverse of the covariance's root
    double* pattern_regression  # pattern x store x (place + 2): weights, sd, 1 / sd
    double* pattern_rows  # pattern x equation x equation: rows with the pattern's scatter
    lanes* residuals  # group x place: by pattern, four occasions to a group
    double* block_totals
    int64_t* block_failure  # bundle * LANES + lane of a bad number, or -1
    Scratch* scratch  # by thread

    const char* failed_step
    int64_t failed_unit


cdef inline Py_ssize_t visits_in(const Data* data, Py_ssize_t step) noexcept nogil:
    return data.first_slot[step + 1] - data.first_slot[step]


cdef struct Lookup:
    # One table entry for each lane's pattern.
    const double* a
    const double* b
    const double* c
    const double* d


cdef inline Lookup look_up(
    const double* table, Py_ssize_t size, const int32_t* pattern
) noexcept nogil:
    return Lookup(
        table + pattern[0] * size, table + pattern[1] * size,
        table + pattern[2] * size, table + pattern[3] * size,
    )


cdef inline lanes gather(Lookup entry, Py_ssize_t i) noexcept nogil:
    return pack(entry.a[i], entry.b[i], entry.c[i], entry.d[i])


cdef bint fail(Chain* chain, const char* step) noexcept nogil:
    chain.failed_step = step
    return False


cdef bint check_blocks(Chain* chain, const char* step) noexcept nogil:
    cdef Py_ssize_t block
    for block in range(chain.data.blocks):
        if chain.block_failure[block] >= 0:
            chain.failed_unit = chain.unit_at[chain.block_failure[block]]
            return fail(chain, step)
    return True
