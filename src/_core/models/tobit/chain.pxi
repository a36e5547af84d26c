# The data and the workspace of a Tobit chain. mktbayes/tobit/_sampler/layout.py builds the data.
#
# Equations 0..stores-1 are the selection equations, whose responses are the visit utilities. The
# outcome equations follow, in the same order of stores.
#
#   pattern    an occasion's missingness pattern: the set of equations that it observes. Pattern 0
#              observes nothing, and marks a lane without an occasion.
#   position   where an occasion keeps an equation's value. Positions 0..stores-1 are the selection
#              equations. The outcomes of the visited stores follow, without gaps.
#
# The occasions are stored in two orders, both several abreast, one to a lane.
#
# By unit, for work that needs each unit's coefficients and design:
#
#   step          one occasion from each of a bundle's units (no relation to the sweep's
#                 numbered steps)
#   outcome row   one visit from each lane of a step. A step has as many as its lane with the most
#                 visits needs.
#
# By pattern, for work that needs only residuals, so that all lanes share one covariance matrix:
#
#   group         occasions of one pattern, one in each lane
#   segment       consecutive groups of one pattern: the piece of work in a parallel pass

cdef enum:
    CHUNK = 16  # rows worked on together: enough to hide latency, few enough to stay in cache
    CACHED_LANES = 100000  # about what one core's cache holds


cdef struct Data:
    Py_ssize_t steps, stores, equations, patterns

    # The occasions by unit.
    const int64_t* first_step  # by bundle
    const int64_t* first_outcome_row  # by step
    const lanes* sign  # step x store: the utility's. 1 for a visit, -1 for none, 0 for no row
    const lanes* outcome  # by outcome row
    const int32_t* pattern  # step x lane

    # The design matrices (mktbayes/tobit/_sampler/designs.py).
    Py_ssize_t selection_terms, outcome_columns
    Py_ssize_t columns  # of both equations, counting the shared ones twice
    bint shares_design  # whether the outcome reads the columns in common from `selection_design`
    const lanes* selection_design  # store x step x term: several streams read faster than one
    const lanes* outcome_design  # outcome row x column: store dummies and terms, unless shared
    const int32_t* store_at  # outcome row x lane: the store visited, or `stores` for no visit
    const int32_t* column_of  # by coefficient
    const double* factor  # by coefficient: its scaled term is its column times this

    # The occasions by pattern (mktbayes/tobit/_sampler/patterns.py).
    Py_ssize_t width  # of a group: the constant 1, a residual at each position, then the utilities
    bint prefetch  # whether the groups are too large for the cache
    const int64_t* grouped_at  # step x lane: the occasion's offset in `grouped`, in doubles
    const lanes* grouped_sign  # group x store
    const int32_t* equation_at  # pattern x position, or -1
    const int32_t* recursion_order  # segment x equation: its positions in step 7's order, then -1
    const int64_t* pattern_count  # by pattern: its number of occasions
    const int64_t* first_group  # by pattern
    const int64_t* segment_pattern  # by segment
    const int64_t* segment_start  # by segment: its first group

    # The designs' precomputed cross-products (mktbayes/tobit/_sampler/cross_products.py).
    Py_ssize_t entries  # for each unit; zero if they are not tabulated
    const int64_t* first_entry  # by pair of coefficients, as a lower triangle
    const int64_t* entry_element  # by entry: the element of the error precision that multiplies it
    const lanes* products  # bundle x entry


cdef struct Interval:
    # The least and the most that may be added to an intercept, and what has been.
    lanes low, high, moved


cdef struct Chain:
    Data data
    SecondLevel level  # the population's coefficients, and the units' deviations from them
    Covariance errors, intercepts, slopes
    Stream* stream  # for draws outside the parallel passes
    Blocks units, segments  # for passes in each order. They share the remaining streams
    Batches batches  # of bundles, for the units' covariances
    lanes* utility  # state: step x store
    const int64_t* unit_at  # bundle x lane, or -1
    const double* term_means  # equation x slope: the term's mean there, or zero
    const int32_t* scale_of  # by random coefficient: the equation whose error sd divides it, or -1

    # The sweep plan (mktbayes/tobit/_sampler/sweep_plan.py).
    bint overrelax
    int ridge_moves, censored_rounds, sweeps_per_move
    const int64_t* sweeps  # run so far
    int64_t tune

    # The slopes that act mostly as intercepts (slope_ridge.pxi).
    Py_ssize_t n_ridges
    const int64_t* ridge_slopes

    # The Hamiltonian move (marginal/).
    Hamiltonian hamiltonian
    Place place  # of the point that is being evaluated. START outside the move
    Py_ssize_t moved_coefficients  # it moves this many of the population's first
    Py_ssize_t spread_entries  # of the matrix T in marginal/deviations.pxi, its diagonal first
    const int64_t* entry_row
    const int64_t* entry_column
    double* factor  # random x random: T
    lanes* standardised  # bundle x random: the deviations, divided by T
    lanes* upper_share  # store x group: one minus each utility's quantile, counted from zero
    lanes* saved_utility  # as `utility`
    double* move_work

    # Derived from the state, and rebuilt in each sweep.
    lanes* grouped  # group x width: the residuals and utilities, by pattern
    Interval* intervals  # bundle x equation (censored_intercepts.pxi)
    double* error_precision  # equation x equation
    double* entry_weight  # by entry: the value of its element of `error_precision`
    double* pattern_precision  # pattern x position x position: of the observed errors
    double* pattern_whitener  # likewise: the inverse of their covariance's Cholesky factor
    double* pattern_rows  # pattern x equation x equation: rows with its residuals' scatter matrix
    double* work
    double* pattern_work

    Failure failure


cdef inline Py_ssize_t visits_in(const Data* data, Py_ssize_t step) noexcept nogil:
    """The step's number of outcome rows."""
    return data.first_outcome_row[step + 1] - data.first_outcome_row[step]


cdef inline Operand selection_rows(const Data* data, Py_ssize_t step) noexcept nogil:
    """The step's selection design: store x term."""
    cdef Py_ssize_t terms = data.selection_terms
    return plain(data.selection_design + step * terms, data.steps * terms)


cdef struct LanePointers:
    double* at[LANES]


cdef inline lanes gather(LanePointers pointers, Py_ssize_t i) noexcept nogil:
    """Element i from each lane's address."""
    return gather_from(pointers.at, i)
