# Cobb-Douglas production, and its first-order conditions:
#
#     output_i = exp(a_i + b' log x_i) + error,      a_i ~ N(a, intercept variance)
#     a_i + log b_j + b' log x_i - log x_ij = log shadow price_j + allocation error_ij
#
# The conditions are rotated into contrasts between the inputs, which are free of b and a_i, and
# their mean. An inverse Wishart factors likewise: into the contrasts' covariance, which is
# integrated out, and the mean error's slopes on them and its residual variance. The coordinates are
#
#     the mean log output; b's; the log of the mean condition's residual sd; its intercept; its
#     slopes; the contrasts' means; the logit of a_i's share in that variance; the log error sd.
#
# From the third to the sixth are measured from their estimates given the others, in standard
# errors. That straightens the ridge which tiny allocation errors make.

cdef enum:
    FREE, POSITIVE, FIXED_EFFECTS, RANDOM_EFFECTS

cdef enum:  # the rows' columns; the centred log inputs and the centred contrasts follow
    KNOWN, OUTPUT, RESIDUAL, INPUTS

cdef enum:
    NEWTON_STEPS = 40
    UNIT_SLICES = 10


cdef struct Production:
    int story
    bint with_demand, random
    Py_ssize_t bundles, units, inputs, n_nodes
    double rows, known, residual_squares  # `rows` is of the table that the statistics come from
    double intercept_var, exponent_var, price_var, error_var, spread_var, df, scale
    const double* centre  # of the log inputs
    const double* rotation  # contrast x input: orthonormal, with uncorrelated contrasts
    const double* squares  # of each contrast
    const double* regression  # of the mean log input on them, which leaves RESIDUAL
    const double* nodes  # x (place, log weight + place^2 / 2)
    const lanes* table
    lanes* terms
    # What unpack finds.
    double level, intercept, slack, variance, share, rest, error_sd, common_price
    double* exponent
    double* log_exponent
    double* slope
    double* shortfall  # of the slopes from least squares'
    double* shift  # of the contrasts' means from the sample's
    double* contrast_price
    double* work


cdef Production open_production(object layout, list owner) except *:
    cdef Production own
    cdef Py_ssize_t n = len(layout.centre), p = n - 1
    priors = layout.priors
    own.story, own.with_demand = layout.story, layout.with_demand
    own.random, own.inputs, own.units = own.story == RANDOM_EFFECTS, n, layout.units
    own.bundles, own.n_nodes = len(layout.table), len(layout.nodes)
    own.rows, own.known = layout.rows, layout.table[:, KNOWN].sum()
    own.residual_squares = layout.residual_squares
    own.intercept_var, own.exponent_var = priors.intercept_sd ** 2, priors.exponent_sd ** 2
    own.price_var, own.error_var = priors.shadow_price_sd ** 2, priors.log_error_sd ** 2
    own.spread_var, own.scale = priors.spread_scale ** 2, priors.allocation_cov.scale
    own.df = n + priors.allocation_cov.extra_df
    own.centre, own.rotation = as_doubles(layout.centre, n), as_doubles(layout.rotation, p * n)
    own.squares, own.regression = as_doubles(layout.squares, p), as_doubles(layout.regression, p)
    own.nodes = as_doubles(layout.nodes, 2 * own.n_nodes)
    own.table = as_lanes(layout.table, own.bundles * (INPUTS + n + p))
    own.terms = new_lanes(owner, own.n_nodes)
    own.exponent, own.log_exponent = new_doubles(owner, n), new_doubles(owner, n)
    own.slope, own.shortfall = new_doubles(owner, p), new_doubles(owner, p)
    own.shift, own.contrast_price = new_doubles(owner, p), new_doubles(owner, p)
    own.work = new_doubles(owner, 2 * p * p)
    return own


cdef double production_density(void* pointer, const double* point) noexcept nogil:
    cdef Production* own = <Production*>pointer
    cdef double value = unpack(own, point)
    if not isfinite(value):
        return -INFINITY
    return value + output_likelihood(own) if own.with_demand and own.known else value


cdef double unpack(Production* own, const double* point) noexcept nogil:
    """Returns all of the density but the outputs' likelihood."""
    cdef Py_ssize_t n = own.inputs, j
    cdef const double* rest = point + 1 + n
    cdef double value = 0, whole = 1
    own.level, own.share = point[0], 0
    for j in range(n):
        own.exponent[j] = point[1 + j]
        if own.story != FREE:
            if not fabs(point[1 + j]) < FARTHEST:
                return -INFINITY
            own.exponent[j] = exp(point[1 + j])
            whole += own.exponent[j]
            value += point[1 + j] + log(2.0)  # the normal's positive half
    if own.story >= FIXED_EFFECTS:  # the exponents and their slack lie on a simplex
        own.slack = 1 / whole
        for j in range(n):
            own.exponent[j] *= own.slack
            own.log_exponent[j] = point[1 + j] + log(own.slack)
        value += (n + 1) * log(own.slack)
    value += log_normal(dot(own.exponent, own.exponent, n), own.exponent_var, n)
    own.intercept = own.level - dot(own.exponent, own.centre, n)
    if own.story >= FIXED_EFFECTS:
        value += input_density(own, rest)
        rest += 2 * n + own.random
    value += log_normal(own.intercept * own.intercept, own.intercept_var, 1)
    if own.with_demand:
        if not fabs(rest[0]) < FARTHEST:
            return -INFINITY
        own.error_sd = exp(rest[0])
        value += log_normal(rest[0] * rest[0], own.error_var, 1)
    return value


cdef double input_density(Production* own, const double* point) noexcept nogil:
    """The inputs' likelihood, the supply side's priors, and the coordinates' Jacobian."""
    cdef Py_ssize_t n = own.inputs, p = n - 1, j, k
    cdef double rows = own.rows, df = own.df + rows - 1, scale = own.scale / n
    cdef double logit = point[2 * n] if own.random else 0
    if not (fabs(point[0]) < FARTHEST and fabs(logit) < FARTHEST):
        return -INFINITY
    cdef double squares = own.slack * own.slack * own.residual_squares
    cdef double variance = (squares + scale) / rows * exp(2 * point[0])
    cdef double value = log(2 * variance) + rows * (log(own.slack) - log(n) / 2)
    own.variance, own.rest = variance, 1
    if own.random:
        own.share, own.rest = 1 / (1 + exp(-logit)), 1 / (1 + exp(logit))
        value += log_normal(own.share * variance, own.spread_var, 1)
        value += log(own.share * variance) / 2 + log(own.rest)
    cdef double error_var = own.rest * variance
    value += own.df / 2 * log(scale / (2 * error_var)) - lgamma(own.df / 2)
    value -= log(error_var) + scale / (2 * error_var)

    cdef double mean_residual = -point[1] * sqrt(variance / rows), price_squares = 0
    squares += rows * mean_residual * mean_residual
    value += log(variance / rows) / 2
    own.intercept += own.share * mean_residual
    own.common_price = own.intercept - mean_residual
    for j in range(n):
        own.common_price += (own.exponent[j] - 1.0 / n) * own.centre[j] + own.log_exponent[j] / n

    cdef const double* axis
    cdef double fitted, precision, scatter
    for k in range(p):
        axis, scatter = own.rotation + k * n, own.scale + own.squares[k]
        fitted = -own.slack * own.regression[k] - dot(axis, own.exponent, n)
        precision = own.scale / error_var + own.squares[k] / variance
        own.slope[k] = fitted * own.squares[k] / variance / precision
        own.slope[k] += point[2 + k] / sqrt(precision)
        own.shortfall[k] = fitted - own.slope[k]
        squares += own.squares[k] * own.shortfall[k] * own.shortfall[k]
        value += log_normal(own.slope[k] * own.slope[k], error_var / own.scale, 1)
        value -= log(precision) / 2

        own.shift[k] = point[2 + p + k] * sqrt(scatter / (rows * df))
        own.contrast_price[k] = own.shift[k] - dot(axis, own.centre, n)
        own.contrast_price[k] += dot(axis, own.log_exponent, n)
        price_squares += own.contrast_price[k] * own.contrast_price[k]
        own.common_price += own.slope[k] * own.shift[k]
        value += lgamma((df - k) / 2) - lgamma((own.df - 1 - k) / 2) - rows / 2 * log(M_PI)
        value += ((own.df - 1) * log(own.scale) - (df - 1) * log(scatter) - log(rows * df)) / 2
    value -= df / 2 * log1p(dot(point + 2 + p, point + 2 + p, p) / df)
    value += log_normal(price_squares + n * own.common_price * own.common_price, own.price_var, n)
    return value + log(n) / 2 + log_normal(squares, variance, rows)


cdef inline lanes expected_log_output(const Production* own, const lanes* row) noexcept nogil:
    """Given the unit's inputs, which with random effects tell of its own intercept."""
    cdef lanes mean = weighted_sum(row + INPUTS, own.exponent, own.inputs) + own.level
    if own.random:
        mean -= (
            weighted_sum(row + INPUTS + own.inputs, own.shortfall, own.inputs - 1)
            - row[RESIDUAL] * own.slack
        ) * own.share
    return mean


cdef inline lanes bounded_exp(lanes x) noexcept nogil:
    return exp_lanes(at_least(at_most(x, splat(FARTHEST)), splat(-FARTHEST)))


cdef double output_likelihood(Production* own) noexcept nogil:
    """A random intercept is integrated out by Gauss-Hermite nodes about its own posterior."""
    cdef double precision = 1 / (own.error_sd * own.error_sd)
    cdef double prior = 1 / (own.share * own.rest * own.variance) if own.random else 0
    cdef lanes value = splat(0.0), mean, mode, sd, shift, error, most, whole
    cdef const lanes* row
    cdef Py_ssize_t bundle, node
    for bundle in range(own.bundles):
        row = own.table + bundle * (INPUTS + 2 * own.inputs - 1)
        mean = expected_log_output(own, row)
        if not own.random:
            error = row[OUTPUT] - bounded_exp(mean)
            value -= row[KNOWN] * error * error * (precision / 2)
            continue
        mode = find_mode(mean, row[OUTPUT], prior, precision, &sd)
        most, whole = splat(-INFINITY), splat(0.0)
        for node in range(own.n_nodes):
            shift = mode + sd * own.nodes[2 * node]
            error = row[OUTPUT] - bounded_exp(mean + shift)
            own.terms[node] = (
                own.nodes[2 * node + 1] - (shift * shift * prior + error * error * precision) * 0.5
            )
            most = at_least(own.terms[node], most)
        for node in range(own.n_nodes):
            whole += exp_lanes(at_least(own.terms[node] - most, splat(-100.0)))
        value += row[KNOWN] * (most + log_lanes(whole * sd * sqrt(prior)))
    return total(value) + log_normal(0, 1 / precision, own.known)


cdef inline lanes find_mode(
    lanes mean, lanes output, double prior, double precision, lanes* sd
) noexcept nogil:
    """Of a unit's log expected output, less `mean`. Gauss-Newton, with any added curvature."""
    cdef lanes clear = at_least(output, splat(1 / sqrt(precision))), fitted, curvature, step
    cdef lanes weight = at_least(output, splat(0.0)) * clear * precision
    cdef lanes shift = weight * (log_lanes(clear) - mean) / (weight + prior)
    cdef int _
    for _ in range(NEWTON_STEPS):
        fitted = bounded_exp(mean + shift)
        curvature = fitted * (fitted + at_least(fitted - output, splat(0.0))) * precision + prior
        step = ((output - fitted) * fitted * precision - shift * prior) / curvature
        shift += at_least(at_most(step, splat(1.0)), splat(-1.0))
        if not mask_bits(less(splat(1e-6), step * step * curvature)):
            break
    sd[0] = splat(1.0) / sqrt_lanes(curvature)
    return shift


cdef void describe_production(
    Production* own, const double* point, Stream* stream, double* out
) noexcept nogil:
    """The intercept and b. With a supply side also the two variances, the rotated log shadow
    prices, the slopes, and a draw of the contrasts' covariance."""
    cdef Py_ssize_t n = own.inputs, p = n - 1, j, k
    unpack(own, point)
    out[0] = own.intercept
    copy(out + 1, own.exponent, n)
    if own.story < FIXED_EFFECTS:
        return
    out += 1 + n
    out[0], out[1], out[2] = own.share * own.variance, own.rest * own.variance, own.common_price
    copy(out + 3, own.contrast_price, p)
    copy(out + 3 + p, own.slope, p)
    for j in range(p):
        for k in range(p):
            own.work[j * p + k] = own.rows * own.shift[j] * own.shift[k]
        own.work[j * p + j] += own.scale + own.squares[j]
    if not draw_inverse_wishart_cholesky(stream, own.work, own.df + own.rows - 1, own.work + p * p, p):
        out[0] = INFINITY
    multiply_cholesky(out + 3 + 2 * p, own.work, p)


cdef struct Unit:
    double mean, output, prior, precision


cdef double unit_density(void* pointer, const double* shift) noexcept nogil:
    cdef Unit* unit = <Unit*>pointer
    cdef double error = unit.output - exp(unit.mean + shift[0])
    return -(shift[0] * shift[0] * unit.prior + error * error * unit.precision) / 2


cdef void draw_intercepts(Production* own, Stream* stream, double* out) noexcept nogil:
    """After `unpack`. The chain integrates them out, so each takes slice steps from its mode."""
    cdef Unit unit = Unit(0, 0, 1 / (own.share * own.rest * own.variance), 0)
    cdef Target target = Target(&unit, unit_density, 1)
    cdef double precision = 1 / (own.error_sd * own.error_sd), shift, width, value, trial
    cdef double centred = dot(own.exponent, own.centre, own.inputs)
    cdef lanes mean, mode, sd, inputs
    cdef const lanes* row
    cdef Py_ssize_t bundle, lane
    cdef int _
    for bundle in range(own.bundles):
        row = own.table + bundle * (INPUTS + 2 * own.inputs - 1)
        mean = expected_log_output(own, row)
        inputs = weighted_sum(row + INPUTS, own.exponent, own.inputs)
        mode = find_mode(mean, row[OUTPUT], unit.prior, precision, &sd)
        for lane in range(min(<Py_ssize_t>LANES, own.units - bundle * LANES)):
            unit.mean, unit.output = lane_of(mean, lane), lane_of(row[OUTPUT], lane)
            unit.precision = precision * lane_of(row[KNOWN], lane)
            shift, width = lane_of(mode, lane), 3 * lane_of(sd, lane)
            value = unit_density(&unit, &shift)
            for _ in range(UNIT_SLICES):
                slice_along(&target, stream, &shift, &value, &width, &trial)
            out[bundle * LANES + lane] = unit.mean + shift - lane_of(inputs, lane) - centred
