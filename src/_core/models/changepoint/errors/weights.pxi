# Part of step 4: the weights of the units or of the periods, which are inverse relative sds.
#
#   weight^2 ~ Gamma(df / 2, rate df / 2),  spread = sqrt(2 / df) ~ uniform on (0, 1)
#
# The spread is the coefficient of variation of the precisions. Each weight gets a Metropolis step.
# Then the spread and the innovations' sd are drawn by slice sampling, while each weight keeps its
# standardised distance from its conditional mode. That all but integrates the weights out, so it
# mixes whether the data say much or little about each one.
#
# With a factor on the innovations' sd, and on the skews along with it, a row's noise is
#
#   weight * (innovation / factor + mean_sd * skew) - skew - control * dose error
#
# For a period's weight mean_sd is zero, and the skew already has the unit's loading in it.

cdef double LEAST_SPREAD = 1e-3

cdef enum:
    # The sums of products, over a weight's rows, of the three variables in that noise.
    INNOVATION_SQUARED = 0
    INNOVATION_BY_SKEW = 1
    SKEW_SQUARED = 2
    INNOVATION_BY_DOSE = 3
    SKEW_BY_DOSE = 4
    WEIGHT_SUMS = 5


cdef struct WeightTrial:
    const Chain* chain
    const Weights* weights
    double spread, mean_sd, factor


cdef struct WeightDensity:
    # The log posterior of log(weight) is power * log(weight) + linear_term * weight
    # - precision * weight^2 / 2. Its `mode` is a weight, and its `curvature` is in the log.
    lanes power, linear_term, precision, mode, curvature


cdef inline Py_ssize_t weight_sums_size(const Weights* weights) noexcept nogil:
    """In doubles."""
    return WEIGHT_SUMS * weights.bundles * LANES


cdef inline void find_weight_products(
    lanes innovation, lanes skew, lanes dose_error, lanes* out
) noexcept nogil:
    out[INNOVATION_SQUARED] = innovation * innovation
    out[INNOVATION_BY_SKEW] = innovation * skew
    out[SKEW_SQUARED] = skew * skew
    out[INNOVATION_BY_DOSE] = innovation * dose_error
    out[SKEW_BY_DOSE] = skew * dose_error


cdef void draw_weights(Chain* chain, Weights* weights) noexcept nogil:
    """Given `weights.sums`. It updates the spread and the innovations' sd too."""
    cdef WeightTrial trial = WeightTrial(chain, weights, weights.spread[0], weights.mean_sd, 1)
    cdef double width = min(1.0, 3 / sqrt(weights.count))
    cdef WeightDensity density
    cdef Py_ssize_t bundle
    for bundle in range(weights.bundles):
        density = weight_density(&trial, bundle)
        weights.distance[bundle] = sqrt_lanes(density.curvature) * log_lanes(
            update_weight(chain.stream, &density, weights.weight[bundle]) / density.mode
        )
    weights.spread[0] = slice_scalar(chain.stream, spread_density, &trial, trial.spread, width)
    set_spread(&trial, weights.spread[0])
    trial.factor = exp(slice_scalar(chain.stream, sd_density, &trial, 0, width / 2))
    for bundle in range(weights.bundles):
        density = weight_density(&trial, bundle)
        weights.weight[bundle] = carried_weight(weights, bundle, &density)
    weights.mean_sd = trial.mean_sd
    scale_innovations(chain, trial.factor)


cdef inline void set_spread(WeightTrial* trial, double spread) noexcept nogil:
    trial.spread = spread
    if trial.weights == &trial.chain.whitening.units:
        trial.mean_sd = mean_relative_sd(spread)


cdef inline WeightDensity weight_density(
    const WeightTrial* trial, Py_ssize_t bundle
) noexcept nogil:
    cdef const lanes* sums = trial.weights.sums + bundle
    cdef Py_ssize_t n = trial.weights.bundles
    cdef double df = 2 / (trial.spread * trial.spread), mean_sd = trial.mean_sd
    cdef const Errors* errors = &trial.chain.errors
    cdef double inverse = 1 / trial.factor
    cdef lanes with_skew = sums[INNOVATION_BY_SKEW * n] * inverse
    cdef lanes by_skew = with_skew + sums[SKEW_SQUARED * n] * mean_sd
    cdef lanes by_dose = sums[INNOVATION_BY_DOSE * n] * inverse + sums[SKEW_BY_DOSE * n] * mean_sd
    cdef WeightDensity density
    density.power = trial.weights.rows[bundle] + df
    density.linear_term = (by_skew + by_dose * errors.control) * errors.precision
    density.precision = df + errors.precision * (
        sums[INNOVATION_SQUARED * n] * (inverse * inverse) + (with_skew + by_skew) * mean_sd
    )
    density.mode = (density.linear_term + sqrt_lanes(
        density.linear_term * density.linear_term + density.precision * density.power * 4.0
    )) / (density.precision * 2.0)
    density.curvature = density.power + density.precision * density.mode * density.mode
    return density


cdef inline lanes update_weight(
    Stream* stream, const WeightDensity* density, lanes old
) noexcept nogil:
    """The proposal is a gamma for the squared weight, with the right mode. It is exact if the
    linear term is zero."""
    cdef lanes new
    cdef lanes excess_precision = density.linear_term / density.mode  # over the proposal's
    cdef int lane
    for lane in range(LANES):
        (<double*>&new)[lane] = 2 * gamma(stream, lane_of(density.power, lane) / 2)
    new = density.mode * sqrt_lanes(new / density.power)
    cdef lanes log_ratio = (new - old) * (
        density.linear_term - excess_precision * (new + old) * 0.5
    )
    return choose(less(log_lanes(uniform_lanes(stream)), log_ratio), new, old)


cdef inline lanes carried_weight(
    const Weights* weights, Py_ssize_t bundle, const WeightDensity* density
) noexcept nogil:
    return density.mode * exp_lanes(weights.distance[bundle] / sqrt_lanes(density.curvature))


cdef double log_weight_densities(const WeightTrial* trial) noexcept nogil:
    """At the trial values, with the Jacobian of carrying the weights along."""
    cdef lanes weight, value = splat(0.0)
    cdef WeightDensity density
    cdef Py_ssize_t bundle
    for bundle in range(trial.weights.bundles):
        density = weight_density(trial, bundle)
        weight = carried_weight(trial.weights, bundle, &density)
        value = value + both(
            less(splat(0.0), trial.weights.rows[bundle]),
            density.power * log_lanes(weight) - log_lanes(density.curvature) * 0.5
            + weight * (density.linear_term - density.precision * weight * 0.5),
        )
    return total(value)


cdef double spread_density(void* context, const double* point) noexcept nogil:
    cdef WeightTrial* trial = <WeightTrial*>context
    if not LEAST_SPREAD < point[0] < 1:
        return -INFINITY
    cdef double shape = 1 / (point[0] * point[0])
    set_spread(trial, point[0])
    return log_weight_densities(trial) + trial.weights.count * (shape * log(shape) - lgamma(shape))


cdef double sd_density(void* context, const double* point) noexcept nogil:
    """Of the log of a factor on the innovations' sd."""
    cdef WeightTrial* trial = <WeightTrial*>context
    trial.factor = exp(point[0])
    return (
        log_weight_densities(trial) - trial.chain.data.rows * point[0]
        + log_sd_prior(trial.chain, trial.factor)
    )


cdef inline double log_sd_prior(const Chain* chain, double factor) noexcept nogil:
    """Of the log of such a factor, at a fixed correlation with the dose's error."""
    cdef const Errors* errors = &chain.errors
    cdef const Whitening* whitening = &chain.whitening
    cdef double skew_squares = 0
    cdef Py_ssize_t p
    for p in range(whitening.skews):
        skew_squares += whitening.skew_prior[p] * whitening.skew[p] * whitening.skew[p]
    return (whitening.skews - errors.cov.df) * log(factor) - (
        errors.cov.scale[0] * errors.precision / (factor * factor) + skew_squares * factor * factor
    ) / 2


cdef void scale_innovations(Chain* chain, double factor) noexcept nogil:
    cdef Errors* errors = &chain.errors
    cdef Py_ssize_t p
    for p in range(chain.whitening.skews):
        chain.whitening.skew[p] *= factor
    errors.cov.value[0] *= factor * factor
    if errors.cov.size == 2:
        errors.cov.value[1] = errors.cov.value[2] = errors.cov.value[1] * factor
    update_error_regressions(errors)
