# Monopoly pricing:
#
#     log quantity = intercept + elasticity * log price + controls + shock + demand error
#     log price = log cost + markup(elasticity) + shock + supply error
#     markup(b) = log(b / (1 + b))
#
# The coordinates are the elasticity's; then the supply side's: the mean markup if the cost is
# unknown, and the logs of its variances; then the demand side's: the mean log quantity, the
# controls' coefficients, and the log of its variance. A model of prices alone ends before those.
# Prices tell only the sum of the shock's and the supply error's variance, so those two take the
# logs of their sum and of their ratio. That change has a Jacobian of one.

cdef enum:
    DEMAND_ONLY, RANDOM_COSTS, COMMON_SHOCKS, VARYING_ELASTICITY

cdef enum:  # the rows' columns; the controls follow
    LIVE, SEEN, LOG_QUANTITY, LOG_PRICE, MARGIN, CONTROLS

cdef enum:
    MOST_NODES = 512
    REACH = 8  # in standard deviations


cdef struct Pricing:
    int story
    bint with_demand, cost_unknown
    Py_ssize_t bundles, controls
    double rows, seen, coef_var, shape, scale
    const double* centre  # of the log price, and then of the controls
    const lanes* table  # bundle x column. LIVE marks rows, and SEEN those whose quantity counts
    # The elasticities' quadrature.
    lanes* mean
    lanes* variance
    lanes* terms
    double* node  # x (elasticity, markup, log weight)


cdef Pricing open_pricing(object layout, list owner) except *:
    cdef Pricing own
    own.story, own.with_demand = layout.story, layout.with_demand
    own.cost_unknown, own.controls = layout.cost_unknown, len(layout.centre) - 1
    own.bundles = len(layout.table)
    own.rows, own.seen = layout.table[:, LIVE].sum(), layout.table[:, SEEN].sum()
    own.coef_var = layout.priors.coef_sd ** 2
    own.shape, own.scale = layout.priors.variance_shape, layout.priors.variance_scale
    own.centre = as_doubles(layout.centre, 1 + own.controls)
    own.table = as_lanes(layout.table, own.bundles * (CONTROLS + own.controls))
    own.mean, own.variance = new_lanes(owner, own.bundles), new_lanes(owner, own.bundles)
    own.terms, own.node = new_lanes(owner, MOST_NODES), new_doubles(owner, 3 * MOST_NODES)
    return own


cdef struct Market:
    double elasticity, intercept, log_cost, demand_var, supply_var, extra_var
    const double* coef


cdef double pricing_density(void* pointer, const double* point) noexcept nogil:
    cdef Pricing* own = <Pricing*>pointer
    cdef Market at = Market(point[0], 0, 0, 1, 1, 0, point)
    cdef double value = 0, markup = 0, logged
    cdef const double* rest = point + 1
    if own.story == RANDOM_COSTS or own.story == COMMON_SHOCKS:
        if not fabs(point[0]) < FARTHEST:
            return -INFINITY
        at.elasticity, markup, value = -1 - exp(point[0]), log1p(exp(-point[0])), point[0]
    elif own.story == VARYING_ELASTICITY:  # any smooth stand-in for the mean markup will do
        markup = log1p(1 / log1p(exp(max(min(-1 - point[0], FARTHEST), -FARTHEST))))
    value += log_normal(at.elasticity * at.elasticity, own.coef_var, 1)
    if own.story != DEMAND_ONLY:
        if own.cost_unknown:
            at.log_cost, rest = rest[0] - markup, rest + 1
            value += log_normal(at.log_cost * at.log_cost, own.coef_var, 1)
        if own.story == COMMON_SHOCKS:
            logged = rest[0] - log1p(exp(rest[1]))
            value += read_variance(own, logged, &at.supply_var)
            value += read_variance(own, logged + rest[1], &at.extra_var)
        else:
            value += read_variance(own, rest[0], &at.supply_var)
        if own.story == VARYING_ELASTICITY:
            value += read_variance(own, rest[1], &at.extra_var)
        rest += 1 if own.story == RANDOM_COSTS else 2
    if own.with_demand:
        at.coef = rest + 1
        at.intercept = rest[0] - at.elasticity * own.centre[0]
        at.intercept -= dot(at.coef, own.centre + 1, own.controls)
        value += log_normal(
            at.intercept * at.intercept + dot(at.coef, at.coef, own.controls), own.coef_var,
            1 + own.controls,
        )
        value += read_variance(own, rest[1 + own.controls], &at.demand_var)
    if not isfinite(value):
        return -INFINITY
    if own.story == VARYING_ELASTICITY:
        return value + varying_likelihood(own, &at)
    return value + normal_likelihood(own, &at, markup)


cdef inline double read_variance(const Pricing* own, double logged, double* out) noexcept nogil:
    """Returns the inverse gamma's density of its log."""
    if not fabs(logged) < FARTHEST:
        return -INFINITY
    out[0] = exp(logged)
    return own.shape * (log(own.scale) - logged) - lgamma(own.shape) - own.scale / out[0]


cdef inline lanes demand_error(
    const Pricing* own, const Market* at, const lanes* row
) noexcept nogil:
    if not own.with_demand:
        return splat(0.0)
    return (
        row[LOG_QUANTITY] - at.intercept - row[LOG_PRICE] * at.elasticity
        - weighted_sum(row + CONTROLS, at.coef, own.controls)
    )


cdef double normal_likelihood(const Pricing* own, const Market* at, double markup) noexcept nogil:
    """Of the prices, and of the quantities given those, with the common shock integrated out."""
    cdef double price_var = at.supply_var + at.extra_var, slope = at.extra_var / price_var
    cdef lanes supply, demand, supply_squares = splat(0.0), demand_squares = splat(0.0)
    cdef const lanes* row
    cdef Py_ssize_t bundle
    for bundle in range(own.bundles):
        row = own.table + bundle * (CONTROLS + own.controls)
        supply = row[MARGIN] - (at.log_cost + markup)
        demand = demand_error(own, at, row) - supply * slope
        supply_squares += row[LIVE] * supply * supply
        demand_squares += row[SEEN] * demand * demand
    cdef double value = log_normal(
        total(demand_squares), at.demand_var + slope * at.supply_var, own.seen
    )
    if own.story != DEMAND_ONLY:
        value += log_normal(total(supply_squares), price_var, own.rows)
    return value


cdef double varying_likelihood(Pricing* own, const Market* at) noexcept nogil:
    """A week's elasticity is normal given its quantity. Its price is averaged over that."""
    cdef lanes value = splat(0.0), error, spread, gain, sd, gap, margin, most, whole
    cdef lanes low = splat(-1.0), high = splat(-INFINITY), least_sd = splat(INFINITY)
    cdef lanes top_margin = splat(0.0)
    cdef const lanes* row
    cdef Py_ssize_t bundle, node
    for bundle in range(own.bundles):
        row = own.table + bundle * (CONTROLS + own.controls)
        error = demand_error(own, at, row)
        spread = row[LOG_PRICE] * row[LOG_PRICE] * at.extra_var + at.demand_var
        value -= row[SEEN] * (error * error / spread + log_lanes(spread) + LOG_TWO_PI) * 0.5
        gain = row[SEEN] * row[LOG_PRICE] * at.extra_var / spread
        own.mean[bundle] = gain * error + at.elasticity
        own.variance[bundle] = (
            1.0 - row[SEEN] + row[SEEN] * at.demand_var / spread
        ) * at.extra_var
        sd = sqrt_lanes(own.variance[bundle])
        low = at_most(low, at_most(own.mean[bundle], splat(-1.0)) - sd * <double>REACH)
        high = at_least(high, own.mean[bundle] + sd * <double>REACH)
        least_sd = at_most(least_sd, sd)
        top_margin = at_least(top_margin, row[MARGIN] - at.log_cost)
    cdef Py_ssize_t nodes = place_nodes(
        own.node, -highest(-low), highest(high), -highest(-least_sd), highest(top_margin),
        sqrt(at.supply_var),
    )
    if not nodes:
        return -INFINITY
    cdef double supply_weight = -0.5 / at.supply_var
    for bundle in range(own.bundles):
        row = own.table + bundle * (CONTROLS + own.controls)
        gain, margin = splat(-0.5) / own.variance[bundle], row[MARGIN] - at.log_cost
        most, whole = splat(-INFINITY), splat(0.0)
        for node in range(nodes):
            gap, error = own.mean[bundle] - own.node[3 * node], margin - own.node[3 * node + 1]
            own.terms[node] = (
                gap * gap * gain + error * error * supply_weight + own.node[3 * node + 2]
            )
            most = at_least(own.terms[node], most)
        for node in range(nodes):
            whole += exp_lanes(at_least(own.terms[node] - most, splat(-100.0)))
        whole = whole / sqrt_lanes(own.variance[bundle] * at.supply_var)
        value += row[LIVE] * (most + log_lanes(whole) - LOG_TWO_PI)
    return total(value)


cdef inline double highest(lanes x) noexcept nogil:
    return max(lane_of(x, 0), lane_of(x, 1), lane_of(x, 2), lane_of(x, 3))


cdef Py_ssize_t place_nodes(
    double* out, double low, double high, double sd, double top_margin, double supply_sd
) noexcept nogil:
    """The trapezoid rule over elasticities from `low` to `high`, which follows the parameters.

    With u = log(-1 - elasticity), nodes are evenly spaced in a warp of u along which neither the
    elasticity nor the markup moves by more than one standard deviation a step.
    """
    cdef double end = log(-1 - low), markup, excess, slope, gap
    cdef double u = min(-log(exp(min(top_margin + REACH * supply_sd, FARTHEST)) - 1), end - 3)
    if high < -1:
        u = max(u, log(-1 - high))
    cdef double start = warp(u, sd, supply_sd, &excess, &markup, &slope)
    cdef double length = warp(end, sd, supply_sd, &gap, &gap, &gap) - start
    if not 0 < length < INFINITY:
        return 0
    cdef Py_ssize_t nodes = <Py_ssize_t>min(ceil(length), MOST_NODES - 1) + 1, node
    cdef double step = length / (nodes - 1)
    cdef int _
    for node in range(nodes):
        for _ in range(20):
            gap = start + node * step - warp(u, sd, supply_sd, &excess, &markup, &slope)
            if fabs(gap) < 1e-7:
                break
            u += max(min(gap / slope, 1.0), -1.0)
        out[3 * node], out[3 * node + 1] = -1 - excess, markup
        out[3 * node + 2] = log(step * excess / slope)
        u += min(step / slope, 1.0)
    return nodes


cdef inline double warp(
    double u, double sd, double supply_sd, double* excess, double* markup, double* slope
) noexcept nogil:
    cdef double grown = exp(u), margin = log1p(1 / grown)
    excess[0], markup[0], slope[0] = grown, margin, grown / sd + 1 / ((1 + grown) * supply_sd) + 1.5
    return grown / sd - margin / supply_sd + 1.5 * u
