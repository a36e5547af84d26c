# The integral over the log of the unit's weight, by a randomly shifted trapezoidal rule.
#
# The nodes are evenly spaced quantiles of a logistic distribution, which is some times wider than
# the integrand. A uniform shift of them all makes the sum unbiased, wherever that distribution lies
# (Cranley and Patterson 1976). The integrand is smooth and vanishes at both ends, so the error is
# also tiny. A Gauss-Hermite rule has a small bias, which would add up over the units.

cdef double LOGISTIC_SCALE = 2.2  # in the integrand's sds, as are the next two
cdef double PILOT_SPACING = 3
cdef double PILOT_REACH = 5  # a mode farther than this from the pilot's middle is looked for again

cdef enum:
    MOST_PILOTS = 8


cdef struct Bell:
    # The integrand is about weight^power * exp(-rate * weight^2). These are of the log weight.
    double mode, sd


cdef inline Bell prior_bell(const Unit* unit) noexcept nogil:
    return Bell(0, 1 / sqrt(2 * (unit.rows + unit.noise.df)))


cdef void set_one_node(Unit* unit) noexcept nogil:
    """For a unit whose weight is one."""
    unit.nodes, unit.weight[0] = 1, splat(1.0)
    unit.log_mass[0] = pack(0, LOG_ZERO, LOG_ZERO, LOG_ZERO)


cdef inline void set_nodes(Unit* unit, Py_ssize_t group, lanes log_weight) noexcept nogil:
    cdef lanes weight = exp_lanes(log_weight)
    unit.weight[group] = weight
    unit.log_mass[group] = (
        log_weight * (unit.rows + unit.noise.df) - weight * weight * (unit.noise.df / 2)
    )


cdef void draw_nodes(Unit* unit, Bell bell, Stream* stream) noexcept nogil:
    cdef double shift = uniform(stream), scale = LOGISTIC_SCALE * bell.sd
    cdef lanes below, log_below, log_above
    cdef Py_ssize_t group
    unit.nodes = NODES
    for group in range(NODE_GROUPS):
        below = (pack(0, 1, 2, 3) + (group * LANES + shift)) * (1.0 / NODES)
        log_below = log_lanes(at_least(below, splat(1e-17)))
        log_above = log_lanes(at_least(1.0 - below, splat(1e-17)))
        set_nodes(unit, group, (log_below - log_above) * scale + bell.mode)
        unit.log_mass[group] = unit.log_mass[group] - log_below - log_above + log(scale / NODES)


cdef Bell find_bell(Unit* unit, Bell bell) noexcept nogil:
    """Improves a guess, by fitting that form to the sums over the cells at four pilot nodes."""
    cdef double middle, step
    cdef lanes highest, sums
    cdef Py_ssize_t cell
    cdef int _
    unit.nodes = LANES
    for _ in range(MOST_PILOTS):
        middle, step = bell.mode, PILOT_SPACING * bell.sd
        set_nodes(unit, 0, pack(-1.5, -0.5, 0.5, 1.5) * step + middle)
        weigh_cells(unit)
        highest, sums = unit.share[0], splat(0.0)
        for cell in range(unit.cells):
            highest = at_least(highest, unit.share[cell])
        for cell in range(unit.cells):
            sums = sums + exp_of_negative(unit.share[cell] - highest)
        bell = fit_bell(highest + log_lanes(sums), middle, step, unit.rows + unit.noise.df)
        if fabs(bell.mode - middle) < PILOT_REACH * min(bell.sd, step / PILOT_SPACING):
            break
    return bell


cdef inline Bell fit_bell(lanes logs, double middle, double step, double usual) noexcept nogil:
    """Through the three nodes nearest the top, with a power not too far from the `usual` one."""
    cdef int top = 1 + (lane_of(logs, 2) > lane_of(logs, 1))
    cdef double rise = lane_of(logs, top) - lane_of(logs, top - 1)
    cdef double next_rise = lane_of(logs, top + 1) - lane_of(logs, top)
    cdef double growth = exp(2 * step)  # of the squared weight, from one node to the next
    cdef double power = (growth * rise - next_rise) / ((growth - 1) * step)
    power = min(power, 100 * usual) if power > usual / 2 else usual / 2
    # The squared weight at the mode is that at the top node, divided by this.
    cdef double ratio = step - next_rise / power if next_rise > -rise else (
        growth * (step - rise / power)
    )
    ratio *= 2 / (growth - 1)
    ratio = min(ratio, 1e4) if ratio > 0.05 else 0.05
    return Bell(middle + (top - 1.5) * step - log(ratio) / 2, 1 / sqrt(2 * power))
