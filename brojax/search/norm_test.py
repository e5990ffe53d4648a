"""Whether a step stands clear of its sample's noise (Byrd, Chin, Nocedal and Wu, 2012)."""

from brojax.base.arrays import Array, Backend
from brojax.estimation.statistics import Statistics
from brojax.search.sqp import SQP, Iterate


def norm_test(
    sqp: SQP, iterate: Iterate, found: Statistics, resolution: Array
) -> tuple[Array, ...]:
    """The next step's length in the model's norm, and in standard errors.

    The model can hide a coordinate that is far from done, so the moves and the slopes that cause
    them are also taken coordinate by coordinate, and the longest of the three lengths counts.

    Args:
        resolution: The least change in each coordinate that counts.
    """
    xp, hessian, face = sqp.xp, iterate.hessian, iterate.face
    step = iterate.trial - iterate.x
    step = xp.where(xp.abs(step) > 2 * resolution, step, 0)  # Both of its ends are rounded.
    errors = xp.concatenate([found.deviations, found.bias[:, None]], 1)
    moves = xp.vstack([step, xp.finite(sqp.respond(iterate, hessian, errors))])
    slopes = hessian.times(xp, moves) + face.damping * moves
    rounding = resolution * (hessian.diagonal(xp) + face.damping)
    squares = xp.abs(xp.dot(moves, slopes))
    longest = xp.ratio(squares[0], squares[1:].sum() + xp.dot(resolution, rounding))
    for table, least in ((moves, resolution), (slopes, rounding)):
        scores = xp.ratio(table[0], xp.norm(table[1:], 0) + least) * (face.free & (step != 0))
        longest = xp.maximum(longest, xp.ratio(xp.dot(scores, scores), (scores != 0).sum()))
    return xp.sqrt(squares[0]), xp.sqrt(longest)


def relative_step(xp: Backend, iterate: Iterate) -> Array:
    """The next step as a share of x, or of the way come. Curvature changes by about as much."""
    units = xp.sqrt(iterate.hessian.diagonal(xp))
    size = xp.maximum(xp.abs(iterate.x), xp.abs(iterate.x - iterate.start))
    return xp.ratio(xp.norm(units * (iterate.trial - iterate.x)), xp.norm(units * size))


def step_over(xp: Backend, iterate: Iterate, error: Array) -> Array:
    """The next step in units of this error, as a root mean square over coordinates."""
    return xp.rms(xp.ratio(iterate.trial - iterate.x, error))
