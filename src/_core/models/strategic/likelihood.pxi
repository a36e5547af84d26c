# A market's log likelihood, score and Hessian, integrated over the common shock by quadrature.
#
# The likelihood is a product over groups of players: one group of all of them (the joint
# likelihood), or each pair (the pairwise one). A group's likelihood is the weighted mean, over the
# nodes, of the probability of its members' choices. Given those choices the nodes have posterior
# weights, and under these (Louis, 1982):
#
#     score = mean of the nodes' scores,   Hessian = their covariance + mean of the nodes' Hessians

cdef struct Market:
    Py_ssize_t n_nodes, width  # width counts the parameters: the indices, alpha and gamma
    bint with_hessian
    const double* nodes
    const double* log_weights
    Game game  # at the current node
    Game* solved  # by node: only what add_hessian reads
    lanes value  # the log likelihood
    lanes* sign  # by player: 1 if it acted, and -1 if not
    lanes* score  # width
    lanes* hessian  # width x width
    # These are node x player.
    lanes* log_probability  # of the player's choice
    lanes* mills  # its derivative in the utility: the inverse Mills ratio, times the sign
    lanes* total_weight  # the node's posterior weight, summed over the player's groups
    lanes* gradients  # of the utility, with a last axis of `width`
    # These are scratch for one group.
    lanes* weight  # by node: its posterior weight
    lanes* node_score  # node x width
    lanes* mean  # the group's score. It has 2 * width, because add_node_hessian reuses it


cdef Market new_market(
    Py_ssize_t players, const double[::1] nodes, object log_weights, list owner
) except *:
    """Allocates a Market's arrays, which live as long as `owner`."""
    cdef Market market
    cdef Py_ssize_t n_nodes = nodes.shape[0], width = players + 2, node
    cdef lanes* games = new_lanes(owner, n_nodes * GAME_ARRAYS * players)
    market.n_nodes, market.width = n_nodes, width
    market.nodes, market.log_weights = &nodes[0], as_doubles(log_weights, n_nodes)
    market.game = new_game(players, new_lanes(owner, GAME_ARRAYS * players))
    market.solved = <Game*>new_lanes(owner, n_nodes * (sizeof(Game) // sizeof(lanes) + 1))
    for node in range(n_nodes):
        market.solved[node] = new_game(players, games + node * GAME_ARRAYS * players)
    market.sign, market.score = new_lanes(owner, players), new_lanes(owner, width)
    market.hessian = new_lanes(owner, width * width)
    market.log_probability = new_lanes(owner, n_nodes * players)
    market.mills = new_lanes(owner, n_nodes * players)
    market.total_weight = new_lanes(owner, n_nodes * players)
    market.gradients = new_lanes(owner, n_nodes * players * width)
    market.weight, market.node_score = new_lanes(owner, n_nodes), new_lanes(owner, n_nodes * width)
    market.mean = new_lanes(owner, 2 * width)
    return market


cdef void find_likelihood(
    Market* market, Rows rows, const double* indices, lanes gamma, bint pairwise
) noexcept nogil:
    """Fills the market's value and score, and its Hessian if that is wanted."""
    cdef Py_ssize_t players = market.game.players, width = market.width, node, b, c
    for node in range(market.n_nodes):
        solve_node(&market.game, rows, indices, gamma, market.nodes, node)
        store_node(market, node)
    market.value = splat(0.0)
    clear_lanes(market.score, width)
    clear_lanes(market.hessian, width * width)
    clear_lanes(market.total_weight, market.n_nodes * players)
    if pairwise and players > 2:
        for b in range(players):
            for c in range(b + 1, players):
                add_group(market, b, c - b, 2)
    else:
        add_group(market, 0, 1, players)
    if market.with_hessian:
        for node in range(market.n_nodes):
            add_node_hessian(market, node)
        mirror_lower_lanes(market.hessian, width)


cdef void store_node(Market* market, Py_ssize_t node) noexcept nogil:
    """Stores the game just solved, its utilities' gradients, and each choice's log probability.

    A choice with a probability under a half has it as factor * exp(-utility^2 / 2). The log is
    taken term by term, and so stays accurate however far the choice lies in the tail.
    """
    cdef Game* game = &market.game
    cdef Game* stored = market.solved + node
    cdef Py_ssize_t players = game.players, width = market.width, b, c
    cdef lanes* gradients = market.gradients + node * players * width
    cdef lanes in_tail, factor, utility, index_sum
    stored.alpha, stored.rank_one = game.alpha, game.rank_one
    find_gradients(game, gradients, width)
    for b in range(players):
        utility = stored.utility[b] = game.utility[b]
        stored.density[b], stored.diagonal[b] = game.density[b], game.diagonal[b]
        in_tail = less(market.sign[b] * utility, splat(0.0))
        # The constant is sqrt(2 pi).
        factor = choose(
            in_tail, game.tail[b], 1.0 - game.tail[b] * game.density[b] * 2.5066282746310007
        )
        market.log_probability[node * players + b] = (
            log_lanes(factor) - both(in_tail, utility * utility * 0.5)
        )
        market.mills[node * players + b] = (
            market.sign[b] * choose(in_tail, splat(INV_SQRT_2PI), game.density[b]) / factor
        )
        index_sum = splat(0.0)  # gamma moves every index by the node
        for c in range(players):
            index_sum += gradients[b * width + c]
        gradients[b * width + players + 1] = index_sum * market.nodes[node]


cdef void add_group(
    Market* market, Py_ssize_t first, Py_ssize_t stride, Py_ssize_t size
) noexcept nogil:
    """Adds the group of players first, first + stride, ..., but for its nodes' own Hessians."""
    cdef Py_ssize_t players = market.game.players, width = market.width, node, member, place, i, j
    cdef lanes* weight = market.weight
    cdef lanes* score
    cdef lanes largest = splat(-1e308), normaliser = splat(0.0), scaled
    for node in range(market.n_nodes):
        weight[node] = splat(market.log_weights[node])
        for member in range(size):
            weight[node] += market.log_probability[node * players + first + member * stride]
        largest = at_least(weight[node], largest)
    for node in range(market.n_nodes):
        weight[node] = exp_lanes(at_least(weight[node] - largest, splat(-100.0)))
        normaliser += weight[node]
    market.value += largest + log_lanes(normaliser)

    normaliser = splat(1.0) / normaliser
    clear_lanes(market.mean, width)
    clear_lanes(market.node_score, market.n_nodes * width)
    for node in range(market.n_nodes):
        weight[node] *= normaliser
        score = market.node_score + node * width
        for member in range(size):
            place = node * players + first + member * stride
            market.total_weight[place] += weight[node]
            add_scaled_lanes(score, market.mills[place], market.gradients + place * width, width)
        add_scaled_lanes(market.mean, weight[node], score, width)
    add_scaled_lanes(market.score, splat(1.0), market.mean, width)
    if market.with_hessian:
        for node in range(market.n_nodes):
            score = market.node_score + node * width
            for i in range(width):
                score[i] -= market.mean[i]
                scaled = weight[node] * score[i]
                for j in range(i + 1):
                    market.hessian[i * width + j] += scaled * score[j]


cdef void add_node_hessian(Market* market, Py_ssize_t node) noexcept nogil:
    """Adds a node's Hessian for all groups at once, each player's term times its total weight."""
    cdef Game* game = market.solved + node
    cdef Py_ssize_t players = game.players, width = market.width, b
    cdef lanes* first = market.mean
    cdef lanes* second = market.mean + width
    cdef lanes mills
    for b in range(players):
        mills = market.mills[node * players + b]
        first[b] = market.total_weight[node * players + b] * mills
        second[b] = -first[b] * (mills + game.utility[b])
    add_hessian(
        game, market.gradients + node * players * width, width, first, second, market.hessian
    )
