"""The strategic probit: equilibria, and each market's likelihood with its exact derivatives.

    P_b(v) = Phi(index_b + gamma v + alpha * sum of the rivals' P(v)),   v ~ N(0, 1)

Each call takes `index`, markets x players, and fills the arrays that come last in its arguments.
Derivatives are in the indices, then alpha, then gamma. Indices must be finite, and alpha inside the
range in which the equilibrium is unique. equilibrium.pxd solves the game, and likelihood.pxi
integrates over the common shock v.
"""

from arrays cimport as_doubles, new_lanes
from linalg.lane_matrix cimport add_scaled_lanes, clear_lanes
from models.strategic.equilibrium cimport (
    GAME_ARRAYS, Game, add_hessian, find_gradients, new_game, shift_indices, solve,
)
from simd.lanes cimport LANES, at_least, both, choose, lanes, less, splat
from simd.special cimport INV_SQRT_2PI, exp_lanes, log_lanes

include "markets.pxi"
include "likelihood.pxi"


def fill_equilibria(index, alpha, probabilities, jacobians=None, hessians=None):
    """The equilibrium probabilities without a shock, and their derivatives if those are wanted.

    `alpha` has a value for each market. `probabilities` is markets x players, and each order of
    derivative adds an axis of players + 1: the indices and alpha.
    """
    cdef Py_ssize_t n = index.shape[0], players = index.shape[1], width = players + 1
    cdef Py_ssize_t area = width * width, bundle, b
    cdef list owner = []
    cdef const double* indices = as_doubles(index, n * players)
    cdef const double* alphas = as_doubles(alpha, n)
    cdef double* probability = as_doubles(probabilities, n * players)
    cdef double* jacobian = NULL
    cdef double* hessian = NULL
    cdef Game game = new_game(players, new_lanes(owner, GAME_ARRAYS * players))
    cdef lanes* gradients = NULL
    cdef lanes* work = NULL
    cdef Rows rows
    if jacobians is not None:
        jacobian = as_doubles(jacobians, n * players * width)
        gradients = new_lanes(owner, players * width)
        work = new_lanes(owner, area + 2 * players)
        if hessians is not None:
            hessian = as_doubles(hessians, n * players * area)
    with nogil:
        for bundle in range((n + LANES - 1) // LANES):
            rows = bundle_rows(bundle, n)
            read_rows(rows, alphas, 1, &game.alpha)
            start_game(&game, rows, indices, splat(0.0))
            write_rows(rows, probability, players, game.probability, players)
            if jacobian:
                find_gradients(&game, gradients, width)
                for b in range(players):
                    clear_lanes(work, width)
                    add_scaled_lanes(work, game.density[b], gradients + b * width, width)
                    write_rows(rows, jacobian + b * width, players * width, work, width)
                    if hessian:
                        find_probability_hessian(&game, b, gradients, work)
                        write_rows(rows, hessian + b * area, players * area, work, area)


cdef void find_probability_hessian(
    Game* game, Py_ssize_t b, const lanes* gradients, lanes* out
) noexcept nogil:
    """The Hessian of player b's probability. `out` has 2 * players lanes of scratch after it."""
    cdef Py_ssize_t width = game.players + 1
    cdef lanes* first = out + width * width
    cdef lanes* second = first + game.players
    clear_lanes(out, width * width + 2 * game.players)
    first[b], second[b] = game.density[b], -game.utility[b] * game.density[b]
    add_hessian(game, gradients, width, first, second, out)
    mirror_lower_lanes(out, width)


def fill_mean_probabilities(index, alpha, gamma, const double[::1] nodes, weights, probabilities):
    """The probabilities, averaged over the common shock. `alpha` and `gamma` are by market."""
    cdef Py_ssize_t n = index.shape[0], players = index.shape[1], bundle, node
    cdef list owner = []
    cdef const double* indices = as_doubles(index, n * players)
    cdef const double* alphas = as_doubles(alpha, n)
    cdef const double* gammas = as_doubles(gamma, n)
    cdef const double* weight = as_doubles(weights, nodes.shape[0])
    cdef double* probability = as_doubles(probabilities, n * players)
    cdef Game game = new_game(players, new_lanes(owner, GAME_ARRAYS * players))
    cdef lanes* mean = new_lanes(owner, players)
    cdef lanes loading = splat(0.0)
    cdef Rows rows
    with nogil:
        for bundle in range((n + LANES - 1) // LANES):
            rows = bundle_rows(bundle, n)
            read_rows(rows, alphas, 1, &game.alpha)
            read_rows(rows, gammas, 1, &loading)
            clear_lanes(mean, players)
            for node in range(nodes.shape[0]):
                solve_node(&game, rows, indices, loading, &nodes[0], node)
                add_scaled_lanes(mean, splat(weight[node]), game.probability, players)
            write_rows(rows, probability, players, mean, players)


def fill_likelihoods(
    index, signs, double alpha, double gamma, const double[::1] nodes, log_weights, bint pairwise,
    values, scores, hessians=None,
):
    """Each market's log likelihood, its score and, if wanted, its Hessian.

    `signs` is markets x players: 1 for acting and -1 for not. `values` is by market, and each
    order of derivative adds an axis of players + 2.
    """
    cdef Py_ssize_t n = index.shape[0], players = index.shape[1], width = players + 2, bundle
    cdef list owner = []
    cdef const double* indices = as_doubles(index, n * players)
    cdef const double* sign = as_doubles(signs, n * players)
    cdef double* value = as_doubles(values, n)
    cdef double* score = as_doubles(scores, n * width)
    cdef double* hessian = NULL if hessians is None else as_doubles(hessians, n * width * width)
    cdef Market market = new_market(players, nodes, log_weights, owner)
    cdef Rows rows
    market.game.alpha, market.with_hessian = splat(alpha), hessian != NULL
    with nogil:
        for bundle in range((n + LANES - 1) // LANES):
            rows = bundle_rows(bundle, n)
            read_rows(rows, sign, players, market.sign)
            find_likelihood(&market, rows, indices, splat(gamma), pairwise)
            write_rows(rows, value, 1, &market.value, 1)
            write_rows(rows, score, width, market.score, width)
            if hessian:
                write_rows(rows, hessian, width * width, market.hessian, width * width)
