# The log posterior density of Cobb-Douglas production and its first-order conditions, for unit i
# and inputs j = 1, ..., n:
#
#     output_i = exp(a_i + b' log x_i) + error,      a_i ~ N(a, intercept variance)
#     a_i + log b_j + b' log x_i - log spending_ij = log shadow price_j + allocation error_ij
#
# The intercept variance is zero but for RANDOM_EFFECTS. The `slack` is 1 - sum(b). With observed
# prices, spending is x_ij times its price, and all inputs have one shadow price: the budget's
# multiplier. Otherwise spending is x_ij itself.
#
# A unit's n conditions are rotated into p = n - 1 contrasts between the inputs, in which a_i and
# b' log x_i cancel, and their average, the "mean condition". The inverse Wishart prior of the
# allocation errors' covariance factors likewise: into the contrasts' covariance, which is
# integrated out, and a regression of the mean condition's error on the contrasts' errors. With a
# in place of a_i, that regression's residual has the variance of a_i plus that of its error.
#
# A point holds these unconstrained parameters, in order:
#
#     1. The mean over the units of their expected a_i + b' log x_i.
#     2. n exponents: b if FREE, log b if POSITIVE, and log(b / slack) with a supply side.
#     3. The log of the mean condition's residual standard deviation.
#     4. The mean condition's intercept.
#     5. Its p slopes.
#     6. The p contrasts' means, unless prices are observed, when b fixes them.
#     7. With RANDOM_EFFECTS, the logit of a_i's share in the residual variance.
#     8. The log of the output error's standard deviation, unless the model is of the inputs alone.
#
# Only a supply side has 3 to 7. Of those, 3 to 6 are measured from their estimates given the other
# parameters, and 4 to 6 in standard errors. Tiny allocation errors would otherwise confine the
# posterior to a narrow, curved ridge.
#
# A story's baseline lacks the first-order conditions. In place of 3 to 7 it has, with
# RANDOM_EFFECTS, the log of a_i's standard deviation.

cdef enum:  # the variants, in the order of STORIES in production_layout.py
    FREE, POSITIVE, FIXED_EFFECTS, RANDOM_EFFECTS

cdef enum:  # the columns of Production.table
    HAS_OUTPUT  # 1 if the output is observed. 0 if not, or if the lane only pads the last bundle
    OUTPUT
    MEAN_SPENDING  # the unit's mean log spending, centred
    INPUTS  # the first of n centred log inputs, which p centred contrasts follow

cdef enum:
    MAX_NEWTON_STEPS = 40
    INTERCEPT_SLICES = 10


cdef struct Production:
    int story
    bint with_demand, has_supply, has_prices, random_effects
    Py_ssize_t n_bundles, n_inputs, n_nodes
    Py_ssize_t n_units  # whose intercepts are reported
    double n_observed  # outputs in `table`
    const lanes* table  # bundle x column
    const double* nodes  # node x (abscissa, log weight + abscissa^2 / 2), of Gauss-Hermite
    # The priors. The inverse Wishart's scale matrix is wishart_scale times the identity.
    double intercept_prior_var, exponent_prior_var, price_prior_var, log_error_prior_var
    double spread_prior_var, wishart_df, wishart_scale
    # Sufficient statistics of the inputs. In a hold-out they are of other rows than `table` has.
    double n_rows
    const double* centre  # n: the mean log inputs
    const double* spending_centre  # n: the mean log spending
    const double* rotation  # p x n: orthonormal, and chosen to make the contrasts uncorrelated
    const double* contrast_squares  # p: sums of squares
    const double* input_slopes  # p x (n + 1): of the log inputs and MEAN_SPENDING on the contrasts
    const double* residual_factor  # (n + 1) x (n + 1): F, with F'F their residuals' cross products
    # The parameters at the last point that `set_parameters` was given.
    double mean_log_output, intercept, slack, error_sd
    double residual_var  # of the mean condition
    double intercept_share, error_share  # of residual_var. They sum to one
    double intercept_precision  # of a random a_i given x_i: its prior before the output is used
    double mean_log_price  # over the n shadow prices
    double* exponent  # n
    double* log_exponent  # n
    double* slope  # p
    double* contrast_mean  # p: measured from the sample's
    double* contrast_price  # p: the contrasts of the log shadow prices
    # Scratch.
    lanes* log_terms  # node
    double* work  # 2 x p x p


cdef Production open_production(object layout, list owner) except *:
    """`layout` is a ProductionLayout."""
    cdef Production model
    cdef Py_ssize_t n = len(layout.centre), p = n - 1
    priors = layout.priors
    model.story, model.with_demand = layout.story, layout.with_demand
    model.has_supply, model.has_prices = layout.has_supply, layout.has_prices
    model.random_effects = model.story == RANDOM_EFFECTS
    model.n_bundles, model.n_inputs, model.n_nodes = len(layout.table), n, len(layout.nodes)
    model.n_units, model.n_observed = layout.n_unit_values, layout.table[:, HAS_OUTPUT].sum()
    model.table = as_lanes(layout.table, model.n_bundles * (INPUTS + n + p))
    model.nodes = as_doubles(layout.nodes, 2 * model.n_nodes)
    model.intercept_prior_var = priors.intercept_sd ** 2
    model.exponent_prior_var = priors.exponent_sd ** 2
    model.price_prior_var = priors.shadow_price_sd ** 2
    model.log_error_prior_var = priors.log_error_sd ** 2
    model.spread_prior_var = priors.spread_scale ** 2
    model.wishart_df = n + priors.allocation_cov.extra_df
    model.wishart_scale = priors.allocation_cov.scale
    model.n_rows, model.spending_centre = layout.n_rows, as_doubles(layout.spending_centre, n)
    model.centre, model.rotation = as_doubles(layout.centre, n), as_doubles(layout.rotation, p * n)
    model.contrast_squares = as_doubles(layout.contrast_squares, p)
    model.input_slopes = as_doubles(layout.input_slopes, p * (n + 1))
    model.residual_factor = as_doubles(layout.residual_factor, (n + 1) * (n + 1))
    model.exponent, model.log_exponent = new_doubles(owner, n), new_doubles(owner, n)
    model.slope = new_doubles(owner, p)
    model.contrast_mean, model.contrast_price = new_doubles(owner, p), new_doubles(owner, p)
    model.log_terms, model.work = new_lanes(owner, model.n_nodes), new_doubles(owner, 2 * p * p)
    return model


cdef double production_density(void* pointer, const double* point) noexcept nogil:
    """The log of prior times Jacobian times likelihood."""
    cdef Production* model = <Production*>pointer
    cdef double value = set_parameters(model, point)
    if not isfinite(value):
        return -INFINITY
    return value + output_likelihood(model) if model.with_demand and model.n_observed else value


cdef double set_parameters(Production* model, const double* point) noexcept nogil:
    """Sets the parameters from a point. Returns its log density, less the outputs' likelihood."""
    cdef Py_ssize_t n = model.n_inputs, j
    cdef const double* unread = point + 1 + n
    cdef double value = 0, normaliser = 1
    model.mean_log_output, model.intercept_share = point[0], 0
    for j in range(n):
        model.exponent[j] = point[1 + j]
        if model.story != FREE:
            if not fabs(point[1 + j]) < MAX_LOG:
                return -INFINITY
            model.exponent[j] = exp(point[1 + j])
            normaliser += model.exponent[j]
            value += point[1 + j] + log(2.0)  # the Jacobian, and the half-normal's constant
    if model.story >= FIXED_EFFECTS:  # the exponents and their slack lie on a simplex
        model.slack = 1 / normaliser
        for j in range(n):
            model.exponent[j] *= model.slack
            model.log_exponent[j] = point[1 + j] + log(model.slack)
        value += (n + 1) * log(model.slack)
    value += log_normal(dot(model.exponent, model.exponent, n), model.exponent_prior_var, n)
    model.intercept = model.mean_log_output - dot(model.exponent, model.centre, n)
    if model.has_supply:
        value += set_supply_parameters(model, unread)
        unread += n_supply_parameters(model)
    elif model.random_effects:  # the half-normal prior of the intercepts' sd, and its Jacobian
        if not fabs(unread[0]) < MAX_LOG:
            return -INFINITY
        model.intercept_precision = exp(-2 * unread[0])
        value += log_normal(exp(2 * unread[0]), model.spread_prior_var, 1) + log(2.0) + unread[0]
        unread += 1
    value += log_normal(model.intercept * model.intercept, model.intercept_prior_var, 1)
    if model.with_demand:
        if not fabs(unread[0]) < MAX_LOG:
            return -INFINITY
        model.error_sd = exp(unread[0])
        value += log_normal(unread[0] * unread[0], model.log_error_prior_var, 1)
    return value


cdef inline Py_ssize_t n_supply_parameters(const Production* model) noexcept nogil:
    return 2 + (model.n_inputs - 1) * (1 if model.has_prices else 2) + model.random_effects


cdef inline double mean_condition(const Production* model, const double* values) noexcept nogil:
    """b' log x less the mean log spending, from n + 1 values that stand for those."""
    return dot(model.exponent, values, model.n_inputs) - values[model.n_inputs]


cdef double set_supply_parameters(Production* model, const double* point) noexcept nogil:
    """Sets the supply side's parameters. Here `point` starts at item 3 of the list above.

    Returns the log of their prior times their Jacobian times the inputs' likelihood.
    """
    cdef Py_ssize_t n = model.n_inputs, p = n - 1, j, k
    cdef double n_rows = model.n_rows, prior_df = model.wishart_df, scale = model.wishart_scale
    cdef double df = prior_df + n_rows - 1, error_scale = scale / n
    cdef double logit = point[n_supply_parameters(model) - 1] if model.random_effects else 0
    if not (fabs(point[0]) < MAX_LOG and fabs(logit) < MAX_LOG):
        return -INFINITY

    # The mean condition's residual variance. `squares` gathers its residuals' sum of squares.
    # `value` starts with two Jacobians: of that variance, and from the errors to the log inputs.
    cdef double squares = 0
    for j in range(n + 1):
        squares += mean_condition(model, model.residual_factor + j * (n + 1)) ** 2
    cdef double variance = (squares + error_scale) / n_rows * exp(2 * point[0])
    cdef double value = log(2 * variance) + n_rows * (log(model.slack) - log(n) / 2)
    model.residual_var, model.error_share = variance, 1
    if model.random_effects:  # the half-normal prior of the intercepts' sd, and its Jacobian
        model.intercept_share, model.error_share = 1 / (1 + exp(-logit)), 1 / (1 + exp(logit))
        value += log_normal(model.intercept_share * variance, model.spread_prior_var, 1)
        value += log(model.intercept_share * variance) / 2 + log(model.error_share)
        model.intercept_precision = 1 / (model.intercept_share * model.error_share * variance)
    cdef double error_var = model.error_share * variance  # whose prior is an inverse gamma
    value += prior_df / 2 * log(error_scale / (2 * error_var)) - lgamma(prior_df / 2)
    value -= log(error_var) + error_scale / (2 * error_var)

    # Its intercept, which fixes the mean of the log shadow prices.
    cdef double mean_residual = -point[1] * sqrt(variance / n_rows), price_squares = 0
    squares += n_rows * mean_residual * mean_residual
    value += log(variance / n_rows) / 2
    model.intercept += model.intercept_share * mean_residual
    model.mean_log_price = model.intercept - mean_residual
    for j in range(n):
        model.mean_log_price += (
            model.exponent[j] * model.centre[j]
            + (model.log_exponent[j] - model.spending_centre[j]) / n
        )

    cdef const double* contrast
    cdef double least_squares, precision, scatter, mean_se, exact_price, mean_squares = 0
    for k in range(p):
        # Its slope on contrast k, which has a normal prior.
        contrast, scatter = model.rotation + k * n, scale + model.contrast_squares[k]
        least_squares = mean_condition(model, model.input_slopes + k * (n + 1))
        precision = scale / error_var + model.contrast_squares[k] / variance
        model.slope[k] = least_squares * model.contrast_squares[k] / variance / precision
        model.slope[k] += point[2 + k] / sqrt(precision)
        squares += model.contrast_squares[k] * (least_squares - model.slope[k]) ** 2
        value += log_normal(model.slope[k] * model.slope[k], error_var / scale, 1)
        value -= log(precision) / 2

        # The contrast's mean, which fixes that contrast of the log shadow prices, or the reverse.
        mean_se = sqrt(scatter / (n_rows * df))
        exact_price = dot(contrast, model.log_exponent, n) - dot(contrast, model.spending_centre, n)
        if model.has_prices:
            model.contrast_mean[k] = -exact_price
        else:
            model.contrast_mean[k] = point[2 + p + k] * mean_se
            value += log(mean_se)
        model.contrast_price[k] = exact_price + model.contrast_mean[k]
        mean_squares += (model.contrast_mean[k] / mean_se) ** 2
        price_squares += model.contrast_price[k] * model.contrast_price[k]
        model.mean_log_price += model.slope[k] * model.contrast_mean[k]

        # With their covariance integrated out, the contrasts' likelihood is a multivariate t in
        # their means. These are its constants, and its kernel follows the loop.
        value += lgamma((df - k) / 2) - lgamma((prior_df - 1 - k) / 2) - n_rows / 2 * log(M_PI)
        value += ((prior_df - 1) * log(scale) - df * log(scatter)) / 2
    value -= df / 2 * log1p(mean_squares / df)

    # The mean condition itself, the log shadow prices' prior, and the Jacobian of their rotation.
    value += log_normal(squares, variance, n_rows)
    if model.has_prices:
        return value + log_normal(model.mean_log_price ** 2, model.price_prior_var, 1)
    price_squares += n * model.mean_log_price ** 2
    return value + log_normal(price_squares, model.price_prior_var, n) + log(n) / 2


cdef inline const lanes* bundle_columns(const Production* model, Py_ssize_t bundle) noexcept nogil:
    return model.table + bundle * (INPUTS + 2 * model.n_inputs - 1)


cdef inline lanes expected_log_output(const Production* model, const lanes* row) noexcept nogil:
    """The mean of a_i + b' log x_i given x_i. The inputs are informative about a random a_i."""
    cdef Py_ssize_t n = model.n_inputs
    cdef lanes mean = weighted_sum(row + INPUTS, model.exponent, n)
    if model.random_effects and model.has_supply:
        mean -= (
            mean - row[MEAN_SPENDING] - weighted_sum(row + INPUTS + n, model.slope, n - 1)
        ) * model.intercept_share
    return mean + model.mean_log_output


cdef inline lanes bounded_exp(lanes x) noexcept nogil:
    return exp_lanes(at_least(at_most(x, splat(MAX_LOG)), splat(-MAX_LOG)))


cdef double output_likelihood(Production* model) noexcept nogil:
    """The log likelihood of the outputs given the inputs.

    A random intercept is integrated out by adaptive Gauss-Hermite quadrature (Liu and Pierce 1994).
    Here and below, `offset` is a_i less its mean given x_i.
    """
    cdef double precision = 1 / (model.error_sd * model.error_sd)
    cdef double prior_precision = model.intercept_precision if model.random_effects else 0
    cdef lanes value = splat(0.0), mean, mode, sd, offset, error, largest, integral
    cdef const lanes* row
    cdef Py_ssize_t bundle, node
    for bundle in range(model.n_bundles):
        row = bundle_columns(model, bundle)
        mean = expected_log_output(model, row)
        if not model.random_effects:
            error = row[OUTPUT] - bounded_exp(mean)
            value -= row[HAS_OUTPUT] * error * error * (precision / 2)
            continue
        mode = offset_mode(mean, row[OUTPUT], prior_precision, precision, &sd)
        largest = splat(-INFINITY)
        for node in range(model.n_nodes):
            offset = mode + sd * model.nodes[2 * node]
            error = row[OUTPUT] - bounded_exp(mean + offset)
            model.log_terms[node] = model.nodes[2 * node + 1] - (
                offset * offset * prior_precision + error * error * precision
            ) * 0.5
            largest = at_least(model.log_terms[node], largest)
        integral = sum_exp(model.log_terms, model.n_nodes, largest)
        value += row[HAS_OUTPUT] * (largest + log_lanes(integral * sd * sqrt(prior_precision)))
    return total(value) + log_normal(0, 1 / precision, model.n_observed)


cdef inline lanes offset_mode(
    lanes mean, lanes output, double prior_precision, double precision, lanes* sd
) noexcept nogil:
    """The offset's posterior mode. Also sets `sd`, from the curvature there.

    The curvature is Newton's or Gauss-Newton's, whichever is larger, so it is always positive.
    """
    # Start from a log-linear approximation, with the output raised to at least one error sd.
    cdef lanes floored = at_least(output, splat(1 / sqrt(precision))), fitted, curvature, step
    cdef lanes weight = at_least(output, splat(0.0)) * floored * precision
    cdef lanes offset = weight * (log_lanes(floored) - mean) / (weight + prior_precision)
    cdef int _
    for _ in range(MAX_NEWTON_STEPS):
        fitted = bounded_exp(mean + offset)
        curvature = (
            fitted * (fitted + at_least(fitted - output, splat(0.0))) * precision + prior_precision
        )
        step = ((output - fitted) * fitted * precision - offset * prior_precision) / curvature
        offset += at_least(at_most(step, splat(1.0)), splat(-1.0))
        if not mask_bits(less(splat(1e-6), step * step * curvature)):
            break
    sd[0] = splat(1.0) / sqrt_lanes(curvature)
    return offset


cdef void report_derived(
    Production* model, const double* point, Stream* stream, double* out
) noexcept nogil:
    """Writes the parameters that `ProductionLayout.parameters` reads after the point.

    They are a and b. A supply side adds the variances of a_i and of the mean condition's error, the
    mean and the contrasts of the log shadow prices, the slopes, and the contrasts' covariance. The
    chain integrates that out, so it is drawn here from its inverse Wishart given the point.
    """
    cdef Py_ssize_t n = model.n_inputs, p = n - 1, j, k
    set_parameters(model, point)
    out[0] = model.intercept
    copy(out + 1, model.exponent, n)
    if not model.has_supply:
        return
    out += 1 + n
    out[0] = model.intercept_share * model.residual_var
    out[1] = model.error_share * model.residual_var
    out[2] = model.mean_log_price
    copy(out + 3, model.contrast_price, p)
    copy(out + 3 + p, model.slope, p)
    for j in range(p):
        for k in range(p):
            model.work[j * p + k] = model.n_rows * model.contrast_mean[j] * model.contrast_mean[k]
        model.work[j * p + j] += model.wishart_scale + model.contrast_squares[j]
    cdef double df = model.wishart_df + model.n_rows - 1
    if not draw_inverse_wishart_cholesky(stream, model.work, df, model.work + p * p, p):
        out[0] = INFINITY  # the chain stops at a draw that is not finite
    multiply_cholesky(out + 3 + 2 * p, model.work, p)


cdef struct Unit:
    double mean, output, prior_precision, precision


cdef double offset_density(void* pointer, const double* offset) noexcept nogil:
    """The log posterior of one unit's offset, up to a constant."""
    cdef Unit* unit = <Unit*>pointer
    cdef double error = unit.output - exp(unit.mean + offset[0])
    return -(offset[0] * offset[0] * unit.prior_precision + error * error * unit.precision) / 2


cdef void draw_intercepts(Production* model, Stream* stream, double* out) noexcept nogil:
    """Draws each a_i given its unit's data and the parameters that `set_parameters` last set.

    The chain integrates them out, so there is no earlier draw to start from. Each starts at its
    mode and takes INTERCEPT_SLICES slice updates.
    """
    cdef Unit unit = Unit(0, 0, model.intercept_precision, 0)
    cdef SliceTarget target = SliceTarget(&unit, offset_density, 1)
    cdef double precision = 1 / (model.error_sd * model.error_sd), offset, width, density, trial
    # b' log x_i is centre_term + input_term.
    cdef double centre_term = dot(model.exponent, model.centre, model.n_inputs)
    cdef lanes mean, mode, sd, input_term
    cdef const lanes* row
    cdef Py_ssize_t bundle, lane
    cdef int _
    for bundle in range(model.n_bundles):
        row = bundle_columns(model, bundle)
        mean = expected_log_output(model, row)
        input_term = weighted_sum(row + INPUTS, model.exponent, model.n_inputs)
        mode = offset_mode(mean, row[OUTPUT], unit.prior_precision, precision, &sd)
        for lane in range(min(<Py_ssize_t>LANES, model.n_units - bundle * LANES)):
            unit.mean, unit.output = lane_of(mean, lane), lane_of(row[OUTPUT], lane)
            unit.precision = precision * lane_of(row[HAS_OUTPUT], lane)
            offset, width = lane_of(mode, lane), 3 * lane_of(sd, lane)
            density = offset_density(&unit, &offset)
            for _ in range(INTERCEPT_SLICES):
                slice_along(&target, stream, &offset, &density, &width, &trial)
            out[bundle * LANES + lane] = (
                unit.mean + offset - lane_of(input_term, lane) - centre_term
            )
