# The log posterior density of the monopoly pricing model:
#
#     log quantity = intercept + elasticity * log price + controls + shock + demand error
#     log price = log cost + markup(elasticity) + shock + supply error
#     markup(b) = log(b / (1 + b))
#
# Only COMMON_SHOCKS has the shock. With VARYING_ELASTICITY each row has its own normal elasticity.
# A point holds these unconstrained parameters, in order:
#
#     1. log(-1 - elasticity) for RANDOM_COSTS and COMMON_SHOCKS, otherwise the elasticity itself.
#     2. If the cost is unknown, log cost + markup, which is the mean log price.
#     3. The logs of the supply side's variances. With COMMON_SHOCKS, prices identify only the sum
#        of the shock's and the supply error's variance, so the point holds the logs of their sum
#        and of their ratio instead. That change of variables has a Jacobian of one.
#     4. The mean log quantity, the controls' coefficients, and the log of the demand variance.
#
# A model of the prices alone stops before 4. A story's baseline lacks the price equation and 2, but
# keeps the story's latent variables, and its elasticities below -1.

cdef enum:  # the supply stories, in the order of STORIES in pricing_layout.py
    DEMAND_ONLY, RANDOM_COSTS, COMMON_SHOCKS, VARYING_ELASTICITY

cdef enum:  # the columns of Pricing.table
    IS_ROW  # 0 in a lane that only pads the last bundle, otherwise 1
    HAS_QUANTITY  # 1 if the quantity is observed, otherwise 0
    LOG_QUANTITY
    LOG_PRICE
    MARGIN  # log price - log cost, or the log price if the cost is unknown
    CONTROLS  # the first of them

cdef enum:  # of the quadrature over a row's elasticity
    MAX_NODES = 512
    RANGE_IN_SDS = 8


cdef struct ElasticityNode:
    double elasticity, markup, log_weight


cdef struct Pricing:
    int story
    bint with_demand, has_supply, cost_unknown
    Py_ssize_t n_bundles, n_controls
    double n_rows, n_observed
    double coef_var, variance_shape, variance_scale  # the priors
    const double* centre  # the means of the log price and of each control
    const lanes* table  # bundle x column
    # Scratch for VARYING_ELASTICITY.
    lanes* elasticity_mean  # bundle: of each row's elasticity, given its quantity
    lanes* elasticity_var  # bundle: likewise
    lanes* log_terms  # node
    ElasticityNode* nodes


cdef Pricing open_pricing(object layout, list owner) except *:
    """`layout` is a PricingLayout."""
    cdef Pricing model
    priors = layout.priors
    model.story, model.with_demand = layout.story, layout.with_demand
    model.has_supply, model.cost_unknown = layout.has_supply, layout.cost_unknown
    model.n_bundles, model.n_controls = len(layout.table), len(layout.centre) - 1
    model.n_rows = layout.table[:, IS_ROW].sum()
    model.n_observed = layout.table[:, HAS_QUANTITY].sum()
    model.coef_var = priors.coef_sd ** 2
    model.variance_shape, model.variance_scale = priors.variance_shape, priors.variance_scale
    model.centre = as_doubles(layout.centre, 1 + model.n_controls)
    model.table = as_lanes(layout.table, model.n_bundles * (CONTROLS + model.n_controls))
    model.elasticity_mean = new_lanes(owner, model.n_bundles)
    model.elasticity_var = new_lanes(owner, model.n_bundles)
    model.log_terms = new_lanes(owner, MAX_NODES)
    model.nodes = <ElasticityNode*>new_doubles(owner, 3 * MAX_NODES)
    return model


cdef struct PricingParameters:
    double elasticity, intercept, log_cost, demand_var, supply_var
    double latent_var  # of the common shock or of the rows' elasticities, or else zero
    const double* coef  # control


cdef double pricing_density(void* pointer, const double* point) noexcept nogil:
    """The log of prior times Jacobian times likelihood."""
    cdef Pricing* model = <Pricing*>pointer
    cdef PricingParameters params = PricingParameters(point[0], 0, 0, 1, 1, 0, point)
    cdef double log_prior = 0, markup = 0, log_supply_var
    cdef const double* unread = point + 1
    if model.story == RANDOM_COSTS or model.story == COMMON_SHOCKS:
        if not fabs(point[0]) < MAX_LOG:
            return -INFINITY
        params.elasticity, markup = -1 - exp(point[0]), log1p(exp(-point[0]))
        log_prior = point[0]  # the Jacobian
    elif model.story == VARYING_ELASTICITY:
        # The mean elasticity may exceed -1, where it has no markup. This one only offsets the log
        # cost, so any smooth approximation will do: it takes a softplus of -1 - elasticity.
        markup = log1p(1 / log1p(exp(max(min(-1 - point[0], MAX_LOG), -MAX_LOG))))
    log_prior += log_normal(params.elasticity * params.elasticity, model.coef_var, 1)
    if model.story != DEMAND_ONLY:
        if model.cost_unknown:
            params.log_cost, unread = unread[0] - markup, unread + 1
            log_prior += log_normal(params.log_cost * params.log_cost, model.coef_var, 1)
        if model.story == COMMON_SHOCKS:
            log_supply_var = unread[0] - log1p(exp(unread[1]))
            log_prior += set_variance(model, log_supply_var, &params.supply_var)
            log_prior += set_variance(model, log_supply_var + unread[1], &params.latent_var)
        else:
            log_prior += set_variance(model, unread[0], &params.supply_var)
        if model.story == VARYING_ELASTICITY:
            log_prior += set_variance(model, unread[1], &params.latent_var)
        unread += 1 if model.story == RANDOM_COSTS else 2
    if model.with_demand:
        params.coef = unread + 1
        params.intercept = unread[0] - params.elasticity * model.centre[0]
        params.intercept -= dot(params.coef, model.centre + 1, model.n_controls)
        log_prior += log_normal(
            params.intercept * params.intercept + dot(params.coef, params.coef, model.n_controls),
            model.coef_var, 1 + model.n_controls,
        )
        log_prior += set_variance(model, unread[1 + model.n_controls], &params.demand_var)
    if not isfinite(log_prior):
        return -INFINITY
    if model.story == VARYING_ELASTICITY:
        return log_prior + varying_elasticity_likelihood(model, &params)
    return log_prior + constant_elasticity_likelihood(model, &params, markup)


cdef inline double set_variance(
    const Pricing* model, double log_variance, double* variance
) noexcept nogil:
    """Sets `variance`, and returns the log density of `log_variance` under the inverse gamma."""
    if not fabs(log_variance) < MAX_LOG:
        return -INFINITY
    variance[0] = exp(log_variance)
    cdef double shape = model.variance_shape, scale = model.variance_scale
    return shape * (log(scale) - log_variance) - lgamma(shape) - scale / variance[0]


cdef inline lanes demand_residual(
    const Pricing* model, const PricingParameters* params, const lanes* row
) noexcept nogil:
    if not model.with_demand:
        return splat(0.0)
    return (
        row[LOG_QUANTITY] - params.intercept - row[LOG_PRICE] * params.elasticity
        - weighted_sum(row + CONTROLS, params.coef, model.n_controls)
    )


cdef double constant_elasticity_likelihood(
    const Pricing* model, const PricingParameters* params, double markup
) noexcept nogil:
    """The log likelihood of the prices, and of the quantities given the prices.

    Integrating out the common shock leaves a regression of the demand residual on the supply
    residual. Without a shock its `slope` is zero.
    """
    cdef double price_var = params.supply_var + params.latent_var
    cdef double slope = params.latent_var / price_var if model.has_supply else 0
    cdef lanes supply, demand, supply_squares = splat(0.0), demand_squares = splat(0.0)
    cdef const lanes* row
    cdef Py_ssize_t bundle
    for bundle in range(model.n_bundles):
        row = model.table + bundle * (CONTROLS + model.n_controls)
        supply = row[MARGIN] - (params.log_cost + markup)
        demand = demand_residual(model, params, row) - supply * slope
        supply_squares += row[IS_ROW] * supply * supply
        demand_squares += row[HAS_QUANTITY] * demand * demand
    cdef double quantity_var = params.demand_var + (1 - slope) * params.latent_var
    cdef double value = log_normal(total(demand_squares), quantity_var, model.n_observed)
    if model.has_supply:
        value += log_normal(total(supply_squares), price_var, model.n_rows)
    return value


cdef double varying_elasticity_likelihood(
    Pricing* model, const PricingParameters* params
) noexcept nogil:
    """The log likelihood, with each row's elasticity integrated out.

    In the demand equation that is done exactly, and leaves the elasticity normal given the
    quantity. The price's density is averaged over that normal, at nodes that all rows share.
    """
    cdef lanes value = splat(0.0), error, quantity_var, gain, sd
    cdef lanes low = splat(-1.0), high = splat(-INFINITY), min_sd = splat(INFINITY)
    cdef lanes max_margin = splat(0.0)
    cdef lanes* mean = model.elasticity_mean
    cdef lanes* variance = model.elasticity_var
    cdef const lanes* row
    cdef Py_ssize_t bundle, i

    # The quantities' density, each elasticity's moments, and the range that the nodes must cover.
    for bundle in range(model.n_bundles):
        row = model.table + bundle * (CONTROLS + model.n_controls)
        error = demand_residual(model, params, row)
        quantity_var = row[LOG_PRICE] * row[LOG_PRICE] * params.latent_var + params.demand_var
        value -= row[HAS_QUANTITY] * (
            error * error / quantity_var + log_lanes(quantity_var) + LOG_TWO_PI
        ) * 0.5
        gain = row[HAS_QUANTITY] * row[LOG_PRICE] * params.latent_var / quantity_var
        mean[bundle] = gain * error + params.elasticity
        variance[bundle] = (
            1.0 - row[HAS_QUANTITY] + row[HAS_QUANTITY] * params.demand_var / quantity_var
        ) * params.latent_var
        sd = sqrt_lanes(variance[bundle])
        low = at_most(low, at_most(mean[bundle], splat(-1.0)) - sd * <double>RANGE_IN_SDS)
        high = at_least(high, mean[bundle] + sd * <double>RANGE_IN_SDS)
        min_sd = at_most(min_sd, sd)
        max_margin = at_least(max_margin, row[MARGIN] - params.log_cost)
    if not model.has_supply:
        return total(value) + log_probability_elastic(model)
    cdef Py_ssize_t n_nodes = place_nodes(
        model.nodes, -max_lane(-low), max_lane(high), -max_lane(-min_sd), max_lane(max_margin),
        sqrt(params.supply_var),
    )
    if not n_nodes:
        return -INFINITY

    # The prices' density.
    cdef double supply_weight = -0.5 / params.supply_var
    cdef lanes elasticity_weight, deviation, margin, largest, integral
    cdef const ElasticityNode* node
    for bundle in range(model.n_bundles):
        row = model.table + bundle * (CONTROLS + model.n_controls)
        elasticity_weight, margin = splat(-0.5) / variance[bundle], row[MARGIN] - params.log_cost
        largest = splat(-INFINITY)
        for i in range(n_nodes):
            node = model.nodes + i
            deviation, error = mean[bundle] - node.elasticity, margin - node.markup
            model.log_terms[i] = (
                deviation * deviation * elasticity_weight + error * error * supply_weight
                + node.log_weight
            )
            largest = at_least(model.log_terms[i], largest)
        integral = sum_exp(model.log_terms, n_nodes, largest)
        integral = integral / sqrt_lanes(variance[bundle] * params.supply_var)
        value += row[IS_ROW] * (largest + log_lanes(integral) - LOG_TWO_PI)
    return total(value)


cdef double log_probability_elastic(const Pricing* model) noexcept nogil:
    """The log probability that every row's elasticity is below -1, given the quantities."""
    cdef lanes value = splat(0.0), z, factor, unused
    cdef Py_ssize_t bundle
    for bundle in range(model.n_bundles):
        z = (-1.0 - model.elasticity_mean[bundle]) / sqrt_lanes(model.elasticity_var[bundle])
        factor_normal_cdf(&z, &factor, &unused, 1)
        value += model.table[bundle * (CONTROLS + model.n_controls) + IS_ROW] * (
            log_lanes(factor) + lower_tail_exponent(z)
        )
    return total(value)


cdef inline double max_lane(lanes x) noexcept nogil:
    return max(lane_of(x, 0), lane_of(x, 1), lane_of(x, 2), lane_of(x, 3))


cdef Py_ssize_t place_nodes(
    ElasticityNode* nodes, double low, double high, double sd, double max_margin, double supply_sd
) noexcept nogil:
    """Sets a trapezoid rule over the elasticities from `low` to `high` that are below -1.

    The nodes are evenly spaced in `grid_coordinate`, at most one apart unless that would take more
    than MAX_NODES. Returns their number, or zero if the range is empty or infinite.
    """
    # u is log(-1 - elasticity). The markup grows without bound as the elasticity nears -1, so the
    # rule starts where it is far above every row's margin.
    cdef double last_u = log(-1 - low), markup, excess, slope, gap, unused
    cdef double u = min(
        -log(exp(min(max_margin + RANGE_IN_SDS * supply_sd, MAX_LOG)) - 1), last_u - 3
    )
    if high < -1:
        u = max(u, log(-1 - high))
    cdef double start = grid_coordinate(u, sd, supply_sd, &excess, &markup, &slope)
    cdef double length = grid_coordinate(last_u, sd, supply_sd, &unused, &unused, &unused) - start
    if not 0 < length < INFINITY:
        return 0
    cdef Py_ssize_t n_nodes = <Py_ssize_t>min(ceil(length), MAX_NODES - 1) + 1, i
    cdef double step = length / (n_nodes - 1)
    cdef int _
    for i in range(n_nodes):
        for _ in range(20):  # Newton's method for this node's u
            gap = start + i * step - grid_coordinate(u, sd, supply_sd, &excess, &markup, &slope)
            if fabs(gap) < 1e-7:
                break
            u += max(min(gap / slope, 1.0), -1.0)
        nodes[i].elasticity, nodes[i].markup = -1 - excess, markup
        nodes[i].log_weight = log(step * excess / slope)
        u += min(step / slope, 1.0)
    return n_nodes


cdef inline double grid_coordinate(
    double u, double sd, double supply_sd, double* excess, double* markup, double* slope
) noexcept nogil:
    """An increasing function of u = log(-1 - elasticity), in which the integrand is smooth.

    While it rises by one, the elasticity moves by under `sd`, the markup by under `supply_sd`, and
    u by under 2 / 3. Also sets `excess` to -1 - elasticity, the `markup`, and the `slope` in u.
    """
    cdef double exp_u = exp(u), markup_at_u = log1p(1 / exp_u)
    excess[0], markup[0] = exp_u, markup_at_u
    slope[0] = exp_u / sd + 1 / ((1 + exp_u) * supply_sd) + 1.5
    return exp_u / sd - markup_at_u / supply_sd + 1.5 * u
