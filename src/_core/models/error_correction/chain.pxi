# One chain's data, state and scratch. mktbayes.error_correction._sampler.layout describes the data.

cdef enum:
    OWN = 0
    CROSS = 1
    MOST_GROUPS = 4  # own immediate, own long-run, cross immediate, cross long-run


cdef struct Bundle:
    # Four markets with equally many brands. A week's columns are the change in log sales, their
    # lag, the changes in the instruments and controls, minus their lags, and the seasonal terms.
    # The `effects` are each group's elasticities, by instrument and pair, and then the controls'.
    Py_ssize_t brands, columns, seasons, effects
    const int32_t* row_of  # effect: its victim, plus `brands` if it is long-run
    const int32_t* column_of  # effect
    const int64_t* market_at  # lane; -1 where it is a copy that counts for nothing
    lanes present, transitions
    const lanes* gram  # column x column
    const lanes* first  # the first week, as if it had followed a week just like it
    const lanes* error_scale
    const lanes* terms[2]  # pair x term, own and cross
    const lanes* to_exog  # column x exog term

    lanes* values  # state: effect
    lanes* adjustment  # state: brand x brand
    lanes* errors  # state: brand x brand
    lanes* seasonal  # state: brand x season
    lanes refused[2]  # the last proposals for the errors and for the adjustment

    lanes* weight  # the errors' precision as the effects see it: (2 brands) x (2 brands)
    lanes* first_weight
    lanes* shift  # effect: of the likelihood
    lanes* system  # effect x (effect + population + 1), once eliminated
    lanes* deviation  # effect


cdef struct Chain:
    Bundle* bundles
    Py_ssize_t n_bundles, instruments, groups, n_population, n_exog
    Py_ssize_t n_terms[2]
    double n_pairs[2]
    bint wants_exact, exact
    int64_t* settling  # state: sweeps still to run without the first week
    double coef_prior, control_prior, adjustment_prior, seasonal_prior  # precisions
    double error_extra_df
    const int64_t* first_value  # market: its place among the units' values
    Blocks blocks
    Stream* stream

    double* population  # state: group x instrument x term
    Covariance cov[MOST_GROUPS]
    double* precision  # group x instrument x instrument

    Py_ssize_t group, instrument  # what a pass is about
    double* mix
    double* work
    Failure failure


cdef struct Group:
    # One of the four regressions, within a bundle.
    Py_ssize_t pairs, n_terms, first_effect, first_coef
    const lanes* terms


cdef inline Group group_of(const Chain* chain, const Bundle* bundle, Py_ssize_t g) noexcept nogil:
    cdef Py_ssize_t level = g // 2, n = bundle.brands, k = chain.instruments
    cdef Py_ssize_t pairs = n * (n - 1) if level else n
    return Group(
        pairs, chain.n_terms[level], k * (2 * level * n + g % 2 * pairs),
        k * (2 * level * chain.n_terms[OWN] + g % 2 * chain.n_terms[level]), bundle.terms[level],
    )


cdef void find_filters(const Bundle* bundle, lanes* out, bint with_effects) noexcept nogil:
    """Two brand x column matrices that turn a week's columns into a change and a gap, for which

        change = adjustment * gap + error.
    """
    cdef Py_ssize_t n = bundle.brands, columns = bundle.columns, i, j
    clear_lanes(out, 2 * n * columns)
    for i in range(2 * n):
        out[i * columns + i] = splat(1.0)
    for i in range(n):
        for j in range(bundle.seasons):
            out[(i + 1) * columns - bundle.seasons + j] = -bundle.seasonal[i * bundle.seasons + j]
    for i in range(bundle.effects if with_effects else 0):
        out[bundle.row_of[i] * columns + bundle.column_of[i]] = bundle.values[i] * (
            -1.0 if bundle.row_of[i] < n else 1.0
        )


cdef inline void leave_error(
    const lanes* adjustment, lanes* stacked, Py_ssize_t n, Py_ssize_t columns
) noexcept nogil:
    """Of a change's n rows above a gap's, makes the first n the error's."""
    product(
        SUBTRACT, stacked, columns, plain(adjustment, n), stacked + n * columns, columns, n,
        columns, n,
    )
