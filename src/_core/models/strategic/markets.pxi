# Moving four markets between rows of an array and lanes, and solving them node by node.

cdef struct Rows:
    Py_ssize_t first, count


cdef inline Rows bundle_rows(Py_ssize_t bundle, Py_ssize_t n) noexcept nogil:
    cdef Rows rows
    rows.first = bundle * LANES
    rows.count = min(<Py_ssize_t>LANES, n - rows.first)
    return rows


cdef inline void read_rows(
    Rows rows, const double* source, Py_ssize_t width, lanes* out
) noexcept nogil:
    """Spare lanes repeat the last row."""
    cdef Py_ssize_t lane, row, i
    for lane in range(LANES):
        row = rows.first + min(lane, rows.count - 1)
        for i in range(width):
            (<double*>(out + i))[lane] = source[row * width + i]


cdef inline void write_rows(
    Rows rows, double* target, Py_ssize_t stride, const lanes* values, Py_ssize_t width
) noexcept nogil:
    cdef Py_ssize_t lane, i
    for lane in range(rows.count):
        for i in range(width):
            target[(rows.first + lane) * stride + i] = (<const double*>(values + i))[lane]


cdef inline void mirror(lanes* lower, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(width):
        for j in range(i):
            lower[j * width + i] = lower[i * width + j]


cdef void start_game(Game* game, Rows rows, const double* indices, lanes shock) noexcept nogil:
    cdef Py_ssize_t b
    read_rows(rows, indices, game.players, game.index)
    for b in range(game.players):
        game.index[b] += shock
        game.utility[b] = game.index[b]
    solve(game)


cdef inline void solve_node(
    Game* game, Rows rows, const double* indices, lanes gamma, const double* nodes, Py_ssize_t node
) noexcept nogil:
    """Each node but the first starts from its neighbour's solution."""
    if node:
        shift_indices(game, gamma * (nodes[node] - nodes[node - 1]))
        solve(game)
    else:
        start_game(game, rows, indices, gamma * nodes[0])
