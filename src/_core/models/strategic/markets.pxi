# Copying a bundle of markets between the rows of an array and lanes, and solving their games
# at each quadrature node of the common shock.

cdef struct Rows:
    Py_ssize_t first, count  # a bundle's rows: only the last bundle has fewer than LANES


cdef inline Rows bundle_rows(Py_ssize_t bundle, Py_ssize_t n) noexcept nogil:
    cdef Rows rows
    rows.first = bundle * LANES
    rows.count = min(<Py_ssize_t>LANES, n - rows.first)
    return rows


cdef inline void read_rows(
    Rows rows, const double* source, Py_ssize_t width, lanes* out
) noexcept nogil:
    """Copies `width` values of each row into its lane. Spare lanes repeat the last row."""
    cdef Py_ssize_t lane, row, i
    for lane in range(LANES):
        row = rows.first + min(lane, rows.count - 1)
        for i in range(width):
            (<double*>(out + i))[lane] = source[row * width + i]


cdef inline void write_rows(
    Rows rows, double* target, Py_ssize_t stride, const lanes* values, Py_ssize_t width
) noexcept nogil:
    """Copies `width` values of each lane to its row. Rows start `stride` values apart."""
    cdef Py_ssize_t lane, i
    for lane in range(rows.count):
        for i in range(width):
            target[(rows.first + lane) * stride + i] = (<const double*>(values + i))[lane]


cdef inline void mirror_lower_lanes(lanes* lower, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(width):
        for j in range(i):
            lower[j * width + i] = lower[i * width + j]


cdef void start_game(Game* game, Rows rows, const double* indices, lanes shock) noexcept nogil:
    """Solves the bundle's games with `shock` added to every index, starting from the indices."""
    cdef Py_ssize_t b
    read_rows(rows, indices, game.players, game.index)
    for b in range(game.players):
        game.index[b] += shock
        game.utility[b] = game.index[b]
    solve(game)


cdef inline void solve_node(
    Game* game, Rows rows, const double* indices, lanes gamma, const double* nodes, Py_ssize_t node
) noexcept nogil:
    """Solves the games at one node. Call it in order: each node starts from the one before."""
    if node:
        shift_indices(game, gamma * (nodes[node] - nodes[node - 1]))
        solve(game)
    else:
        start_game(game, rows, indices, gamma * nodes[0])
