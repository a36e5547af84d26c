# A market's likelihood is a product over groups: all its players, or each pair of them. A group's
# is the mean over the nodes of its members' chances of what they did. Given the group's choices the
# nodes have posterior weights, and under those:
#
#     score = mean of the nodes' scores,   Hessian = their covariance + mean of the nodes' Hessians

cdef struct Market:
    Py_ssize_t n_nodes, width
    bint curved  # whether the Hessian is wanted
    const double* nodes
    const double* log_weights
    Game game
    Game* solved  # by node
    lanes value
    lanes* sign
    lanes* score
    lanes* hessian
    # by node and player
    lanes* log_normal_cdf
    lanes* hazard  # its derivative in the utility
    lanes* share  # the node's weight, summed over the player's groups
    lanes* slopes  # x width
    # scratch for a group
    lanes* weight  # by node
    lanes* node_score  # node x width
    lanes* mean


cdef Market open_market(
    Py_ssize_t players, const double[::1] nodes, object log_weights, list owner
) except *:
    cdef Market market
    cdef Py_ssize_t n_nodes = nodes.shape[0], width = players + 2, node
    cdef lanes* games = new_lanes(owner, n_nodes * GAME_ROWS * players)
    market.n_nodes, market.width = n_nodes, width
    market.nodes, market.log_weights = &nodes[0], as_doubles(log_weights, n_nodes)
    market.game = open_game(players, new_lanes(owner, GAME_ROWS * players))
    market.solved = <Game*>new_lanes(owner, n_nodes * (sizeof(Game) // sizeof(lanes) + 1))
    for node in range(n_nodes):
        market.solved[node] = open_game(players, games + node * GAME_ROWS * players)
    market.sign, market.score = new_lanes(owner, players), new_lanes(owner, width)
    market.hessian = new_lanes(owner, width * width)
    market.log_normal_cdf = new_lanes(owner, n_nodes * players)
    market.hazard = new_lanes(owner, n_nodes * players)
    market.share = new_lanes(owner, n_nodes * players)
    market.slopes = new_lanes(owner, n_nodes * players * width)
    market.weight, market.node_score = new_lanes(owner, n_nodes), new_lanes(owner, n_nodes * width)
    market.mean = new_lanes(owner, 2 * width)
    return market


cdef void find_likelihood(
    Market* market, Rows rows, const double* indices, lanes gamma, bint pairwise
) noexcept nogil:
    cdef Py_ssize_t players = market.game.players, width = market.width, node, b, c
    for node in range(market.n_nodes):
        solve_node(&market.game, rows, indices, gamma, market.nodes, node)
        keep_node(market, node)
    market.value = splat(0.0)
    clear_lanes(market.score, width)
    clear_lanes(market.hessian, width * width)
    clear_lanes(market.share, market.n_nodes * players)
    if pairwise and players > 2:
        for b in range(players):
            for c in range(b + 1, players):
                add_group(market, b, c - b, 2)
    else:
        add_group(market, 0, 1, players)
    if market.curved:
        for node in range(market.n_nodes):
            add_node_curvature(market, node)
        mirror(market.hessian, width)


cdef void keep_node(Market* market, Py_ssize_t node) noexcept nogil:
    """The log chances stay exact however far a choice lies in its tail."""
    cdef Game* game = &market.game
    cdef Game* kept = market.solved + node
    cdef Py_ssize_t players = game.players, width = market.width, b, c
    cdef lanes* slopes = market.slopes + node * players * width
    cdef lanes unlikely, factor, utility, common
    kept.alpha, kept.coupling = game.alpha, game.coupling
    find_slopes(game, slopes, width)
    for b in range(players):
        utility = kept.utility[b] = game.utility[b]
        kept.density[b], kept.damping[b] = game.density[b], game.damping[b]
        unlikely = less(market.sign[b] * utility, splat(0.0))
        factor = choose(
            unlikely, game.tail[b], 1.0 - game.tail[b] * game.density[b] * 2.5066282746310007
        )
        market.log_normal_cdf[node * players + b] = (
            log_lanes(factor) - both(unlikely, utility * utility * 0.5)
        )
        market.hazard[node * players + b] = (
            market.sign[b] * choose(unlikely, splat(NORMAL_PEAK), game.density[b]) / factor
        )
        common = splat(0.0)  # gamma moves every index by the node
        for c in range(players):
            common += slopes[b * width + c]
        slopes[b * width + players + 1] = common * market.nodes[node]


cdef void add_group(
    Market* market, Py_ssize_t first, Py_ssize_t stride, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t players = market.game.players, width = market.width, node, member, at, i, j
    cdef lanes* weight = market.weight
    cdef lanes* score
    cdef lanes most = splat(-1e308), whole = splat(0.0), scaled
    for node in range(market.n_nodes):
        weight[node] = splat(market.log_weights[node])
        for member in range(size):
            weight[node] += market.log_normal_cdf[node * players + first + member * stride]
        most = at_least(weight[node], most)
    for node in range(market.n_nodes):
        weight[node] = exp_lanes(at_least(weight[node] - most, splat(-100.0)))
        whole += weight[node]
    market.value += most + log_lanes(whole)

    whole = splat(1.0) / whole
    clear_lanes(market.mean, width)
    clear_lanes(market.node_score, market.n_nodes * width)
    for node in range(market.n_nodes):
        weight[node] *= whole
        score = market.node_score + node * width
        for member in range(size):
            at = node * players + first + member * stride
            market.share[at] += weight[node]
            add_scaled_lanes(score, market.hazard[at], market.slopes + at * width, width)
        add_scaled_lanes(market.mean, weight[node], score, width)
    add_scaled_lanes(market.score, splat(1.0), market.mean, width)
    if market.curved:
        for node in range(market.n_nodes):
            score = market.node_score + node * width
            for i in range(width):
                score[i] -= market.mean[i]
                scaled = weight[node] * score[i]
                for j in range(i + 1):
                    market.hessian[i * width + j] += scaled * score[j]


cdef void add_node_curvature(Market* market, Py_ssize_t node) noexcept nogil:
    cdef Game* game = market.solved + node
    cdef Py_ssize_t players = game.players, width = market.width, b
    cdef lanes* first = market.mean
    cdef lanes* second = market.mean + width
    cdef lanes hazard
    for b in range(players):
        hazard = market.hazard[node * players + b]
        first[b] = market.share[node * players + b] * hazard
        second[b] = -first[b] * (hazard + game.utility[b])
    add_curvature(
        game, market.slopes + node * players * width, width, first, second, market.hessian
    )
