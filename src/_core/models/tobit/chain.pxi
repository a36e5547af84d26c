# What a Tobit chain holds. mktbayes/tobit/_sampler/layout.py makes the data arrays, and says how.
#
# Equations run selection first: 0..stores-1 are visit utilities, and the rest are outcomes.
# An occasion's pattern is the set of equations that it observes. Within an occasion, values sit
# in "places": one for each selection equation, then one for each visit.

cdef enum:
    CHUNK = 16  # rows worked on together: enough to hide latency, few enough to stay in cache
    CACHED_LANES = 100000  # about what a processor's own cache holds


cdef struct Data:
    Py_ssize_t steps, stores, equations, patterns

    # By unit.
    const int64_t* first_step  # by bundle
    const int64_t* first_slot  # by step
    const lanes* side  # step x store: 1 for a visit, -1 for none, 0 for no row
    const lanes* outcome  # slot
    const int32_t* pattern  # step x lane

    # The designs (mktbayes/tobit/_designs.py).
    Py_ssize_t selection_terms, outcome_columns
    Py_ssize_t columns  # of both equations, the borrowed ones too
    bint borrows
    const lanes* selection_design  # store x step x term: memory is quicker in several streams
    const lanes* outcome_design  # slot x column: store dummies and terms, less what it borrows
    const int32_t* store_at  # slot x lane: `stores` where the lane has no visit
    const int32_t* column_of  # by coefficient of the second level
    const double* factor  # likewise: its scaled term is its column times this

    # By pattern: four occasions make a group, and groups of one pattern make a run.
    Py_ssize_t width  # of a group: a constant, the residual at each place, then the utilities
    bint streaming  # whether the groups come from main memory, and are worth asking for early
    const int64_t* filed_at  # step x lane: where in `filed` the occasion goes
    const lanes* filed_side  # group x store
    const int32_t* equation_at  # pattern x place, or -1
    const int64_t* pattern_count
    const int64_t* first_group  # by pattern
    const int64_t* run_pattern
    const int64_t* run_start  # its first group

    # Cross-products of the designs, if there is room for them (mktbayes/tobit/_tabulated.py).
    Py_ssize_t entries
    const int64_t* first_entry  # by pair of coefficients, as a lower triangle
    const int64_t* entry_pair  # the element of the errors' precision that weighs the entry
    const lanes* products  # bundle x entry


cdef struct Chain:
    Data data
    SecondLevel level
    Covariance errors, intercepts, slopes
    Stream* stream  # for the shared draws
    Blocks units, runs  # they share the other streams
    Batches batches  # of bundles, for the units' covariances
    lanes* utility  # step x store
    int error_updates, moved_stores
    bint relaxed
    const int64_t* unit_at  # bundle x lane, or -1
    const int32_t* scale_of  # random coefficient -> the selection equation that scales it, or -1

    # Made anew in each sweep.
    lanes* filed  # group x width
    double* mean_index  # by store
    double* error_precision
    double* entry_weight
    double* pattern_precision  # pattern x place x place
    double* pattern_whitener  # pattern x place x place: the inverse of the covariance's root
    double* pattern_rows  # pattern x equation x equation: rows with the pattern's scatter
    double* work
    double* pattern_work

    Failure failure


cdef inline Py_ssize_t visits_in(const Data* data, Py_ssize_t step) noexcept nogil:
    return data.first_slot[step + 1] - data.first_slot[step]


cdef inline Operand selection_rows(const Data* data, Py_ssize_t step) noexcept nogil:
    """store x term."""
    cdef Py_ssize_t terms = data.selection_terms
    return plain(data.selection_design + step * terms, data.steps * terms)


cdef struct Lookup:
    # A place in memory for each lane.
    double* a
    double* b
    double* c
    double* d


cdef inline lanes gather(Lookup entry, Py_ssize_t i) noexcept nogil:
    return pack(entry.a[i], entry.b[i], entry.c[i], entry.d[i])
