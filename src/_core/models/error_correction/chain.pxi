# One chain's data, state and scratch space. mktbayes.error_correction._sampler.layout makes the
# data. Fields marked "state" last from one sweep to the next.

cdef enum:
    OWN = 0
    CROSS = 1
    MAX_GROUPS = 4  # own immediate, own long-run, cross immediate, cross long-run


cdef struct Bundle:
    # Markets with equally many brands, one to a lane.
    #
    # A week's columns are the change in log sales, their lag, the changes in the predictors, minus
    # their lags, and the seasonal terms. The effects are each group's elasticities, by instrument
    # and pair, and then the controls' effects.
    Py_ssize_t n_brands, n_columns, n_seasons, n_effects
    const int32_t* row_of  # effect: its victim, plus `n_brands` if it is long-run
    const int32_t* column_of  # effect: the column that it multiplies
    const int32_t* prior_of  # effect: its row of the chain's `precision`, or -1 for a control's
    const int32_t* scans  # 2 x brand x effect: each victim's effects, and then each attacker's
    const int64_t* market_at  # lane: its market, or -1 if it is padding
    lanes present  # 1 for a market, 0 for padding
    lanes n_transitions  # from one week to the next
    const lanes* gram  # column x column: cross-products over the transitions
    const lanes* first_week  # column: as if the week before it had been identical
    const lanes* error_scale  # brand: the diagonal of the inverse Wishart prior's scale
    const lanes* terms[2]  # pair x term: the second level's designs, own and cross
    const lanes* to_exog  # column x exog term: recovers the coefficients of the user's terms

    lanes* effects  # state: effect
    lanes* adjustment  # state: brand x brand
    lanes* error_cov  # state: brand x brand
    lanes* seasonal  # state: brand x season
    lanes rejected[2]  # 1 if this sweep's first proposal was: for error_cov, and for adjustment

    # Worked out anew in each sweep.
    lanes* weight  # (2 brands) x (2 brands): see `find_weight`
    lanes* first_weight  # likewise, for the first week
    lanes* linear_term  # effect: see `find_linear_term`
    lanes* system  # effect x (effect + population + 1): see `integrate_out_effects`. Not with scans
    lanes* deviation  # effect: the effect less its prior mean


cdef struct Chain:
    Bundle* bundles
    Py_ssize_t n_bundles, n_instruments, n_groups, n_population, n_exog
    Py_ssize_t n_terms[2]  # own and cross
    double n_pairs[2]  # own and cross, over all markets
    bint in_scans  # whether the effects are drawn in scans, or all at once
    bint exact_initial  # whether the model's likelihood includes the first week
    bint uses_first_week  # whether this sweep's does
    int64_t* conditional_sweeps  # state: how many are still to run without the first week
    const double* coef_mean  # population: with the next, its prior
    const double* coef_precision
    double control_precision, adjustment_precision, seasonal_precision  # of priors
    double error_extra_df
    const int64_t* first_value  # market: where its values start in a reported draw
    Blocks blocks
    Stream* stream

    double* population  # state: group x instrument x term
    Covariance cov[MAX_GROUPS]  # state: instrument x instrument, with its prior
    double* step  # the last in `population`: see scans.pxi
    double* precision  # group x instrument x instrument: the inverses of `cov`

    # The arguments of the passes in covariances.pxi.
    Py_ssize_t group, instrument
    double* combination  # instrument

    double* work
    Failure failure


cdef struct Group:
    # Where one of the second level's four groups lies, in a bundle's effects and in `population`.
    Py_ssize_t n_pairs, n_terms, first_effect, first_coef
    const lanes* terms  # pair x term


cdef inline Group group_of(const Chain* chain, const Bundle* bundle, Py_ssize_t g) noexcept nogil:
    cdef Py_ssize_t level = g // 2, n = bundle.n_brands, k = chain.n_instruments
    cdef Py_ssize_t n_pairs = n * (n - 1) if level == CROSS else n
    return Group(
        n_pairs, chain.n_terms[level], k * (2 * level * n + g % 2 * n_pairs),
        k * (2 * level * chain.n_terms[OWN] + g % 2 * chain.n_terms[level]), bundle.terms[level],
    )
