# The equilibrium of the probit game and its derivatives, for several markets at once, one in each
# lane. Player b acts with probability Phi(utility_b), where
#
#     utility_b = index_b + alpha * (sum of the rivals' Phi(utility))
#
# With phi the normal densities at the utilities, this system's Jacobian is
# diag(1 + alpha phi) - alpha 1 phi'. The Sherman-Morrison formula inverts it in O(players):
#
#     inverse = diag(diagonal) + rank_one * diagonal (phi * diagonal)'

from libc.math cimport fabs

from simd.lanes cimport (
    LANES, abs_lanes, at_least, at_most, both, choose, lanes, less, mask_bits, splat,
)
from simd.special cimport INV_SQRT_2PI, exp_lanes, normal_cdf, normal_density, scaled_tail


cdef enum:
    GAME_ARRAYS = 8  # how many arrays a Game has
    NEWTON_STEPS = 12
    BRACKETED_STEPS = 200


cdef struct Game:
    Py_ssize_t players
    lanes alpha
    lanes total  # the sum of the probabilities
    lanes rank_one  # alpha / (1 - alpha * sum(density * diagonal))
    # Each has a value for each player.
    lanes* index
    lanes* utility
    lanes* tail  # Phi(-|utility|) exp(utility^2 / 2), which does not underflow
    lanes* probability
    lanes* density
    lanes* diagonal  # 1 / (1 + alpha * density)
    lanes* step  # scratch for solves with the Jacobian
    lanes* adjoint  # scratch for add_hessian


cdef inline Game new_game(Py_ssize_t players, lanes* work) noexcept nogil:
    """Lays the game's arrays out in `work`, of GAME_ARRAYS * players lanes."""
    cdef Game game
    game.players = players
    game.index, game.utility, game.tail = work, work + players, work + 2 * players
    game.probability, game.density = work + 3 * players, work + 4 * players
    game.diagonal, game.step = work + 5 * players, work + 6 * players
    game.adjoint = work + 7 * players
    return game


cdef inline void evaluate_game(Game* game) noexcept nogil:
    """Computes the probabilities, the densities and the inverse Jacobian from the utilities."""
    cdef lanes distance, normal_kernel, smaller_tail, total = splat(0.0), density_sum = splat(0.0)
    cdef Py_ssize_t b
    for b in range(game.players):
        game.tail[b] = scaled_tail(abs_lanes(game.utility[b]))
    for b in range(game.players):
        # From 37 sd on the normal kernel is set to zero, before exp would underflow.
        distance = at_most(abs_lanes(game.utility[b]), splat(37.0))
        normal_kernel = exp_lanes(distance * distance * -0.5)
        normal_kernel = both(less(distance, splat(37.0)), normal_kernel)
        smaller_tail = normal_kernel * game.tail[b]
        game.probability[b] = choose(
            less(game.utility[b], splat(0.0)), smaller_tail, 1.0 - smaller_tail
        )
        game.density[b] = normal_kernel * INV_SQRT_2PI
        game.diagonal[b] = splat(1.0) / (game.alpha * game.density[b] + 1.0)
        total += game.probability[b]
        density_sum += game.density[b] * game.diagonal[b]
    game.total, game.rank_one = total, game.alpha / (1.0 - game.alpha * density_sum)


cdef inline void solve_jacobian(const Game* game, lanes* x) noexcept nogil:
    """Multiplies x, in place, by the inverse Jacobian."""
    cdef lanes product = splat(0.0)
    cdef Py_ssize_t b
    for b in range(game.players):
        product += game.density[b] * game.diagonal[b] * x[b]
    for b in range(game.players):
        x[b] = game.diagonal[b] * (x[b] + game.rank_one * product)


cdef inline void shift_indices(Game* game, lanes shift) noexcept nogil:
    """Adds `shift` to every index of a solved game, and updates the utilities to first order."""
    cdef Py_ssize_t b
    for b in range(game.players):
        game.index[b] += shift
        game.step[b] = shift
    solve_jacobian(game, game.step)
    for b in range(game.players):
        game.utility[b] += game.step[b]


cdef inline void solve(Game* game) noexcept nogil:
    """Finds the equilibrium by Newton's method, starting from the current utilities.

    Each utility is kept within the range that the rivals' probabilities allow. A lane that has not
    converged after NEWTON_STEPS is solved by bracketing.
    """
    cdef lanes rivals_effect = game.alpha * <double>(game.players - 1), unsolved_mask
    cdef lanes low = at_most(rivals_effect, splat(0.0)), high = at_least(rivals_effect, splat(0.0))
    cdef Py_ssize_t b
    cdef int _, lane, unsolved = 0
    for b in range(game.players):
        game.utility[b] = at_least(
            at_most(game.utility[b], game.index[b] + high), game.index[b] + low
        )
    for _ in range(NEWTON_STEPS):
        evaluate_game(game)
        unsolved_mask = find_newton_step(game)
        unsolved = mask_bits(unsolved_mask)
        if not unsolved:
            return
        # A solved lane stays as it is, so that no market's result depends on the other lanes.
        for b in range(game.players):
            game.utility[b] = at_least(
                at_most(game.utility[b] + both(unsolved_mask, game.step[b]), game.index[b] + high),
                game.index[b] + low,
            )
    for lane in range(LANES):
        if unsolved >> lane & 1:
            solve_by_brackets(game, lane)
    evaluate_game(game)


cdef inline lanes find_newton_step(Game* game) noexcept nogil:
    """Fills game.step. Returns a mask of the lanes in which it is not yet negligible."""
    cdef lanes excess = splat(0.0)
    cdef Py_ssize_t b
    for b in range(game.players):
        game.step[b] = (
            game.index[b] + game.alpha * (game.total - game.probability[b]) - game.utility[b]
        )
    solve_jacobian(game, game.step)
    for b in range(game.players):
        excess += at_least(abs_lanes(game.step[b]) - abs_lanes(game.utility[b]) * 1e-14, splat(0.0))
    # Written so that a NaN counts as unsolved.
    return less(splat(0.0), choose(less(excess, splat(1e-12)), splat(0.0), splat(1.0)))


cdef inline void solve_by_brackets(Game* game, int lane) noexcept nogil:
    """Solves one lane by two nested root searches in one dimension.

    Given the sum of the probabilities, each utility solves a monotone equation in itself alone.
    The sum given, less the sum that those utilities imply, is monotone too. So this cannot fail.
    """
    cdef double alpha = (<double*>&game.alpha)[lane], low = 0, high = game.players
    cdef double total = high / 2, last_step = high, residual, slope, utility, density
    cdef Py_ssize_t b
    cdef int _
    for _ in range(BRACKETED_STEPS):
        residual, slope = total, 1
        for b in range(game.players):
            utility = solve_utility((<double*>(game.index + b))[lane] + alpha * total, alpha)
            (<double*>(game.utility + b))[lane] = utility
            density = normal_density(utility)
            residual -= normal_cdf(utility)
            slope -= alpha * density / (1 + alpha * density)
        if not bracketed_step(&total, &low, &high, &last_step, residual, slope):
            return


cdef inline double solve_utility(double target, double alpha) noexcept nogil:
    """Solves utility + alpha Phi(utility) = target."""
    cdef double low = target - max(alpha, 0.0), high = target - min(alpha, 0.0)
    cdef double utility = target - alpha * normal_cdf(target), last_step = 2 * (high - low)
    cdef double residual
    cdef int _
    for _ in range(BRACKETED_STEPS):
        residual = utility + alpha * normal_cdf(utility) - target
        if not bracketed_step(
            &utility, &low, &high, &last_step, residual, 1 + alpha * normal_density(utility)
        ):
            break
    return utility


cdef inline bint bracketed_step(
    double* x, double* low, double* high, double* last_step, double residual, double slope
) noexcept nogil:
    """One safeguarded Newton step toward the root of an increasing function.

    `residual` and `slope` are the function's value and derivative at x. The bracket shrinks to x.
    Newton's step is taken if it stays inside and is under half of the last step. Otherwise the
    bracket is bisected. Returns False, with x unmoved, at the root.
    """
    cdef double step = -residual / slope, tolerance = 1e-15 * (1 + fabs(x[0]))
    (high if residual > 0 else low)[0] = x[0]
    if fabs(step) <= tolerance or high[0] - low[0] <= tolerance:
        return False
    if not (low[0] <= x[0] + step <= high[0] and 2 * fabs(step) < last_step[0]):
        step = (low[0] + high[0]) / 2 - x[0]
    x[0] += step
    last_step[0] = fabs(step)
    return True


cdef inline void find_gradients(Game* game, lanes* gradients, Py_ssize_t width) noexcept nogil:
    """The utilities' gradients at the equilibrium, by the implicit function theorem.

    `gradients` is players x width. Row b gets utility b's derivatives in the indices and then in
    alpha. Any further columns are the caller's to fill.
    """
    cdef Py_ssize_t b, c, players = game.players
    cdef lanes scale
    for b in range(players):
        game.step[b] = game.total - game.probability[b]
    solve_jacobian(game, game.step)
    for b in range(players):
        scale = game.rank_one * game.diagonal[b]
        for c in range(players):
            gradients[b * width + c] = scale * (game.density[c] * game.diagonal[c])
        gradients[b * width + b] += game.diagonal[b]
        gradients[b * width + players] = game.step[b]


cdef inline void add_hessian(
    Game* game, const lanes* gradients, Py_ssize_t width, const lanes* first, const lanes* second,
    lanes* lower,
) noexcept nogil:
    """Adds the Hessian of sum_b f_b(utility_b) to the lower triangle of a width x width matrix.

    `first` and `second` are each f_b's derivatives in its utility. By the adjoint method, one solve
    with the transposed Jacobian takes the place of all the utilities' second derivatives.
    """
    cdef Py_ssize_t b, i, j, players = game.players
    cdef lanes product = splat(0.0), adjoint_sum = splat(0.0), via_rivals, weight, scaled
    cdef const lanes* row
    for b in range(players):
        product += game.diagonal[b] * first[b]
    for b in range(players):
        game.adjoint[b] = game.diagonal[b] * (first[b] + game.rank_one * game.density[b] * product)
        adjoint_sum += game.adjoint[b]
    for b in range(players):
        row = gradients + b * width
        via_rivals = (adjoint_sum - game.adjoint[b]) * game.density[b]
        weight = second[b] - game.alpha * via_rivals * game.utility[b]
        for i in range(width):
            scaled = weight * row[i]
            for j in range(i + 1):
                lower[i * width + j] += scaled * row[j]
        for j in range(players + 1):  # alpha also multiplies the rivals' probabilities
            lower[players * width + j] += via_rivals * row[j]
        for i in range(players, width):
            lower[i * width + players] += via_rivals * row[i]
