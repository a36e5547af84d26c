# Finding a site's neighbours within the cutoff, and their weights.
#
# Each site has a few ranges of candidates, which kernels/_neighbours.py prepares. With coordinates
# they are ranges of later sites. With a matrix of distances they are ranges in a list of pairs.

cdef struct Neighbours:
    Py_ssize_t ranges, dims  # dims is 0 if there are no coordinates
    int power  # the weight is (1 - distance / cutoff) ** power
    double cutoff
    double search_radius  # just over the cutoff, as a straight line: on a sphere, a chord
    double diameter  # of the sphere, whose points have three coordinates. Otherwise 0
    const int64_t* bounds  # site x range x (start, stop)
    const double* points  # site x dims
    const int64_t* partner  # by listed pair: its later site
    const double* distance  # by listed pair


cdef Neighbours read_neighbours(object source, Py_ssize_t sites) except *:
    """Points into the arrays of a `Neighbours` of kernels/_neighbours.py."""
    cdef Neighbours space
    space.ranges, space.dims = source.bounds.shape[1], source.points.shape[1]
    space.power, space.cutoff = source.power, source.cutoff
    space.search_radius, space.diameter = source.search_radius, source.diameter
    space.bounds = as_int64(source.bounds, sites * space.ranges * 2)
    space.points = as_doubles(source.points, sites * space.dims)
    space.partner = as_int64(source.partner, len(source.partner))
    space.distance = as_doubles(source.distance, len(source.partner))
    return space


cdef Py_ssize_t find_neighbours(
    const Neighbours* space, Py_ssize_t site, int64_t* neighbour, double* weight
) noexcept nogil:
    """Lists the site and its later neighbours, with their weights. Returns how many there are.

    The site itself has weight 1/2, because the sum is later added to its transpose. Until the last
    loop `weight` holds the candidates' distances, squared if they come from coordinates.
    """
    cdef const int64_t* bounds = space.bounds + site * space.ranges * 2
    cdef Py_ssize_t count = 1, kept = 1, part, other, i
    cdef double square, gap, distance, limit = space.search_radius * space.search_radius
    cdef double east, north
    neighbour[0], weight[0] = site, 0.5
    for part in range(space.ranges):
        if space.dims == 2:  # the usual case, without the inner loop
            east, north = space.points[2 * site], space.points[2 * site + 1]
            for other in range(bounds[2 * part], bounds[2 * part + 1]):
                gap, distance = space.points[2 * other] - east, space.points[2 * other + 1] - north
                square = gap * gap + distance * distance
                neighbour[count], weight[count] = other, square
                count += square <= limit
            continue
        for other in range(bounds[2 * part], bounds[2 * part + 1]):
            if space.dims:
                square = 0
                for i in range(space.dims):
                    gap = space.points[other * space.dims + i] - space.points[site * space.dims + i]
                    square += gap * gap
                neighbour[count], weight[count] = other, square
                count += square <= limit  # a branch here would often be mispredicted
            else:
                neighbour[count], weight[count] = space.partner[other], space.distance[other]
                count += 1
    for i in range(1, count):
        distance = sqrt(weight[i]) if space.dims else weight[i]
        if space.diameter:
            distance = space.diameter * asin(min(distance / space.diameter, 1.0))
        if distance <= space.cutoff:
            gap = 1 - distance / space.cutoff if space.power and distance else 1
            neighbour[kept], weight[kept] = neighbour[i], gap * gap if space.power == 2 else gap
            kept += 1
    return kept
