# The probit game's fixed point and its derivatives, for four markets in step:
#
#     utility_b = index_b + alpha * (sum of the rivals' Phi(utility))
#
# Its Jacobian is diag(1 + alpha phi) - alpha 1 phi', which Sherman-Morrison inverts in O(players).

from libc.math cimport fabs

from simd.lanes cimport (
    LANES, abs_lanes, at_least, at_most, both, choose, lanes, less, mask_bits, splat,
)
from simd.special cimport NORMAL_PEAK, exp_lanes, normal_cdf, normal_density, scaled_tail


cdef enum:
    GAME_ROWS = 8  # of one value a player
    NEWTON_STEPS = 12
    BRACKETED_STEPS = 200


cdef struct Game:
    Py_ssize_t players
    lanes alpha
    lanes active  # the sum of the probabilities
    lanes coupling  # the inverse Jacobian is diag(damping) + coupling * damping (density damping)'
    lanes* index
    lanes* utility
    lanes* tail  # the smaller tail, times exp(utility^2 / 2)
    lanes* chance
    lanes* density
    lanes* damping
    lanes* step
    lanes* adjoint


cdef inline Game open_game(Py_ssize_t players, lanes* work) noexcept nogil:
    cdef Game game
    game.players = players
    game.index, game.utility, game.tail = work, work + players, work + 2 * players
    game.chance, game.density = work + 3 * players, work + 4 * players
    game.damping, game.step = work + 5 * players, work + 6 * players
    game.adjoint = work + 7 * players
    return game


cdef inline void evaluate(Game* game) noexcept nogil:
    """All else, from the utilities."""
    cdef lanes distance, bell, small, active = splat(0.0), slopes = splat(0.0)
    cdef Py_ssize_t b
    for b in range(game.players):
        game.tail[b] = scaled_tail(abs_lanes(game.utility[b]))
    for b in range(game.players):
        distance = at_most(abs_lanes(game.utility[b]), splat(37.0))
        bell = exp_lanes(distance * distance * -0.5)
        bell = both(less(distance, splat(37.0)), bell)
        small = bell * game.tail[b]
        game.chance[b] = choose(less(game.utility[b], splat(0.0)), small, 1.0 - small)
        game.density[b] = bell * NORMAL_PEAK
        game.damping[b] = splat(1.0) / (game.alpha * game.density[b] + 1.0)
        active += game.chance[b]
        slopes += game.density[b] * game.damping[b]
    game.active, game.coupling = active, game.alpha / (1.0 - game.alpha * slopes)


cdef inline void solve_jacobian(const Game* game, lanes* x) noexcept nogil:
    cdef lanes shared = splat(0.0)
    cdef Py_ssize_t b
    for b in range(game.players):
        shared += game.density[b] * game.damping[b] * x[b]
    for b in range(game.players):
        x[b] = game.damping[b] * (x[b] + game.coupling * shared)


cdef inline void shift_indices(Game* game, lanes shift) noexcept nogil:
    """Adds to every index of a solved game, and moves the utilities to a guess at the new root."""
    cdef Py_ssize_t b
    for b in range(game.players):
        game.index[b] += shift
        game.step[b] = shift
    solve_jacobian(game, game.step)
    for b in range(game.players):
        game.utility[b] += game.step[b]


cdef inline void solve(Game* game) noexcept nogil:
    """From the utilities as they stand, by Newton's method or, where that is slow, by brackets."""
    cdef lanes reach = game.alpha * <double>(game.players - 1), open_lanes
    cdef lanes least = at_most(reach, splat(0.0)), most = at_least(reach, splat(0.0))
    cdef Py_ssize_t b
    cdef int _, lane, unsolved = 0
    for b in range(game.players):
        game.utility[b] = at_least(
            at_most(game.utility[b], game.index[b] + most), game.index[b] + least
        )
    for _ in range(NEWTON_STEPS):
        evaluate(game)
        open_lanes = find_step(game)
        unsolved = mask_bits(open_lanes)
        if not unsolved:
            return
        # A solved lane stays as it is, so that no market's digits depend on its neighbours.
        for b in range(game.players):
            game.utility[b] = at_least(
                at_most(game.utility[b] + both(open_lanes, game.step[b]), game.index[b] + most),
                game.index[b] + least,
            )
    for lane in range(LANES):
        if unsolved >> lane & 1:
            solve_by_brackets(game, lane)
    evaluate(game)


cdef inline lanes find_step(Game* game) noexcept nogil:
    """Newton's step. Returns a mask of the lanes in which it is not yet negligible."""
    cdef lanes excess = splat(0.0)
    cdef Py_ssize_t b
    for b in range(game.players):
        game.step[b] = (
            game.index[b] + game.alpha * (game.active - game.chance[b]) - game.utility[b]
        )
    solve_jacobian(game, game.step)
    for b in range(game.players):
        excess += at_least(abs_lanes(game.step[b]) - abs_lanes(game.utility[b]) * 1e-14, splat(0.0))
    return less(splat(0.0), choose(less(excess, splat(1e-12)), splat(0.0), splat(1.0)))


cdef inline void solve_by_brackets(Game* game, int lane) noexcept nogil:
    """Given the sum of the probabilities, each utility solves a monotone equation of its own. The
    sum that they imply, less the sum given, is monotone too. So this cannot fail."""
    cdef double alpha = (<double*>&game.alpha)[lane], low = 0, high = game.players
    cdef double active = high / 2, last = high, gap, slope, utility, density
    cdef Py_ssize_t b
    cdef int _
    for _ in range(BRACKETED_STEPS):
        gap, slope = active, 1
        for b in range(game.players):
            utility = own_utility((<double*>(game.index + b))[lane] + alpha * active, alpha)
            (<double*>(game.utility + b))[lane] = utility
            density = normal_density(utility)
            gap -= normal_cdf(utility)
            slope -= alpha * density / (1 + alpha * density)
        if not narrow(&active, &low, &high, &last, gap, slope):
            return


cdef inline double own_utility(double target, double alpha) noexcept nogil:
    """Solves utility + alpha Phi(utility) = target."""
    cdef double low = target - max(alpha, 0.0), high = target - min(alpha, 0.0)
    cdef double utility = target - alpha * normal_cdf(target), last = 2 * (high - low), gap
    cdef int _
    for _ in range(BRACKETED_STEPS):
        gap = utility + alpha * normal_cdf(utility) - target
        if not narrow(&utility, &low, &high, &last, gap, 1 + alpha * normal_density(utility)):
            break
    return utility


cdef inline bint narrow(
    double* x, double* low, double* high, double* last, double gap, double slope
) noexcept nogil:
    """One step to the root of a rising function: Newton's if it halves the `last`, and otherwise
    bisection. Returns False, with x unmoved, at the root."""
    cdef double step = -gap / slope, tolerance = 1e-15 * (1 + fabs(x[0]))
    (high if gap > 0 else low)[0] = x[0]
    if fabs(step) <= tolerance or high[0] - low[0] <= tolerance:
        return False
    if not (low[0] <= x[0] + step <= high[0] and 2 * fabs(step) < last[0]):
        step = (low[0] + high[0]) / 2 - x[0]
    x[0] += step
    last[0] = fabs(step)
    return True


cdef inline void find_slopes(Game* game, lanes* slopes, Py_ssize_t width) noexcept nogil:
    """Row b, of `width`, starts with utility b's derivatives in the indices and then in alpha."""
    cdef Py_ssize_t b, c, players = game.players
    cdef lanes pull
    for b in range(players):
        game.step[b] = game.active - game.chance[b]
    solve_jacobian(game, game.step)
    for b in range(players):
        pull = game.coupling * game.damping[b]
        for c in range(players):
            slopes[b * width + c] = pull * (game.density[c] * game.damping[c])
        slopes[b * width + b] += game.damping[b]
        slopes[b * width + players] = game.step[b]


cdef inline void add_curvature(
    Game* game, const lanes* slopes, Py_ssize_t width, const lanes* first, const lanes* second,
    lanes* lower,
) noexcept nogil:
    """Adds the Hessian of sum_b f_b(utility_b) to a lower triangle, given each f's derivatives.

    One solve with the transposed Jacobian stands for all of the utilities' second derivatives.
    """
    cdef Py_ssize_t b, i, j, players = game.players
    cdef lanes shared = splat(0.0), whole = splat(0.0), via_rivals, weight, scaled
    cdef const lanes* row
    for b in range(players):
        shared += game.damping[b] * first[b]
    for b in range(players):
        game.adjoint[b] = game.damping[b] * (first[b] + game.coupling * game.density[b] * shared)
        whole += game.adjoint[b]
    for b in range(players):
        row = slopes + b * width
        via_rivals = (whole - game.adjoint[b]) * game.density[b]
        weight = second[b] - game.alpha * via_rivals * game.utility[b]
        for i in range(width):
            scaled = weight * row[i]
            for j in range(i + 1):
                lower[i * width + j] += scaled * row[j]
        for j in range(players + 1):  # alpha also multiplies the rivals' probabilities
            lower[players * width + j] += via_rivals * row[j]
        for i in range(players, width):
            lower[i * width + players] += via_rivals * row[i]
