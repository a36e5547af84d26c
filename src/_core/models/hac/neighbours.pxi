# A site's candidates are a few ranges: of later sites, which have points, or of listed pairs.

cdef struct Space:
    Py_ssize_t ranges, dims
    int power  # of 1 - distance / cutoff
    double cutoff, reach, diameter  # a sphere's points are in space, and `reach` is a chord
    const int64_t* bounds  # site x range x (start, stop)
    const double* points
    const int64_t* partner
    const double* distance


cdef Space open_space(object source, Py_ssize_t sites) except *:
    cdef Space space
    space.ranges, space.dims = source.bounds.shape[1], source.points.shape[1]
    space.power, space.cutoff = source.power, source.cutoff
    space.reach, space.diameter = source.reach, source.diameter
    space.bounds = as_int64(source.bounds, sites * space.ranges * 2)
    space.points = as_doubles(source.points, sites * space.dims)
    space.partner = as_int64(source.partner, len(source.partner))
    space.distance = as_doubles(source.distance, len(source.partner))
    return space


cdef Py_ssize_t find_neighbours(
    const Space* space, Py_ssize_t site, int64_t* near, double* weight
) noexcept nogil:
    """Lists the site, at half weight, and its later neighbours. Returns how many that is."""
    cdef const int64_t* bounds = space.bounds + site * space.ranges * 2
    cdef Py_ssize_t count = 1, kept = 1, part, other, i
    cdef double square, gap, distance, limit = space.reach * space.reach
    near[0], weight[0] = site, 0.5
    for part in range(space.ranges):
        for other in range(bounds[2 * part], bounds[2 * part + 1]):
            if space.dims:
                square = 0
                for i in range(space.dims):
                    gap = space.points[other * space.dims + i] - space.points[site * space.dims + i]
                    square += gap * gap
                near[count], weight[count] = other, square
                count += square <= limit  # no branch, because it would go either way
            else:
                near[count], weight[count] = space.partner[other], space.distance[other]
                count += 1
    for i in range(1, count):
        distance = sqrt(weight[i]) if space.dims else weight[i]
        if space.diameter:
            distance = space.diameter * asin(min(distance / space.diameter, 1.0))
        if distance <= space.cutoff:
            gap = 1 - distance / space.cutoff if space.power and distance else 1
            near[kept], weight[kept] = near[i], gap * gap if space.power == 2 else gap
            kept += 1
    return kept
