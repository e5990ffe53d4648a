"""The best step under a separable convex model, in whole numbers where they must be.

With limits this is a mixed-integer linear program, which SciPy hands to HiGHS.
"""

from typing import NamedTuple

import numpy as np

from brojax.base.arrays import Array
from brojax.sets import Polyhedron

# The pieces of each side's parabola, as shares of its reach. They halve towards a step of zero.
_KNOTS = np.array([0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])
_BREACH = 1e4  # A broken limit outweighs the cost by this, which HiGHS's tolerances can carry.
_INERTIA = 1e-4  # The cost of moving, so that a coordinate with nothing to gain stays.
_SEARCH = {"node_limit": 200, "mip_rel_gap": 0.01}  # A limit on time would make results vary.
_REACH = 1e3  # Times the size of x: the box in which to seek an integer point. HiGHS needs one.
_TINY = 1e-300  # In place of a curvature of zero. It sends the step to its bound.


class SeparableProgram(NamedTuple):
    """Minimize `slopes @ p + curvatures @ p² / 2` for p in `steps`.

    Attributes:
        rows, offsets: Each wants `offsets + rows @ p` ≤ 0. If not all can, it comes nearest.
        units: A natural length for each coordinate.
        length: The most for the sum of |p| over `units`.
    """

    slopes: Array
    curvatures: Array
    steps: Polyhedron
    integer: Array
    rows: Array
    offsets: Array
    units: Array
    length: float = np.inf


def solve(program: SeparableProgram) -> Array:
    """The step, or NaN if the set has no whole point."""
    slopes, curvatures, steps, integer, rows, *_ = program
    if len(rows) or len(steps.rows) or np.isfinite(program.length):
        return _mixed(program)
    least = np.where(slopes == 0, 0, -slopes / np.maximum(curvatures, _TINY))
    step = np.clip(least, steps.low, steps.high)
    return np.where(integer, step.round(), step)


def _mixed(program: SeparableProgram) -> Array:
    """The variables are the step, the pieces of its rise and of its fall, and each row's breach."""
    from scipy import optimize, sparse  # Slow to import.

    slopes, curvatures, steps, integer, rows, offsets, units, length = program
    count, scales = len(slopes), np.where(integer, 1, units)
    knots = _KNOTS if curvatures.any() else _KNOTS[[0, -1]]
    knots = np.maximum([steps.high, -steps.low], 0)[..., None] * knots
    knots = np.where(integer[:, None], np.ceil(knots), knots)
    signs, middles = np.array([1, -1])[:, None, None], (knots[..., 1:] + knots[..., :-1]) / 2
    costs = (signs * slopes[:, None] + curvatures[:, None] * middles) * scales[:, None]
    gains = np.abs(slopes) @ units + curvatures @ units**2
    paces = np.broadcast_to((scales / units)[:, None], costs.shape)
    costs = costs * count / (gains or 1) + _INERTIA * paces
    pieces = sparse.kron(
        np.array([[1, -1]]), sparse.kron(sparse.eye(count), np.ones(costs.shape[2]))
    )

    spans, sizes = np.abs(rows) @ units / count, np.abs(steps.rows) @ scales
    rows, offsets = (rows * scales / spans[:, None])[spans > 0], (offsets / spans)[spans > 0]
    sizes[sizes == 0] = 1
    blocks = [
        [sparse.eye(count), -pieces, sparse.coo_array((count, len(rows)))],
        [sparse.coo_array(rows), None, -sparse.eye(len(rows))],
        [sparse.coo_array(steps.rows * scales / sizes[:, None]), None, None],
        [None, sparse.coo_array(paces.reshape(1, -1)), None],
    ]
    floors = np.zeros(count), np.full(len(rows), -np.inf), steps.floor / sizes, [0]
    ceilings = np.zeros(count), -offsets, steps.ceiling / sizes, [length]
    others = np.zeros(costs.size + len(rows))
    widths = (np.diff(knots) / scales[:, None]).ravel()
    found = optimize.milp(
        np.concatenate([np.zeros(count), costs.ravel(), np.full(len(rows), _BREACH)]),
        integrality=np.append(integer, others),
        bounds=optimize.Bounds(
            np.append(steps.low / scales, others),
            np.concatenate([steps.high / scales, widths, np.full(len(rows), np.inf)]),
        ),
        constraints=(sparse.block_array(blocks), np.concatenate(floors), np.concatenate(ceilings)),
        options=dict(_SEARCH),
    )
    if found.x is None:
        return np.full(count, np.nan)
    return np.where(integer, found.x[:count].round(), found.x[:count] * scales)


def nearest(shape: Polyhedron, integer: Array, x: Array) -> Array:
    """A point of the set near `x` that is whole where it must be, or NaN if none is found."""
    base = np.where(integer, x.round(), x)
    reach, values = _REACH * (1 + np.abs(x).max()), shape.rows @ base
    bounds = np.maximum(shape.low - base, -reach), np.minimum(shape.high - base, reach)
    steps = Polyhedron(*bounds, shape.rows, shape.floor - values, shape.ceiling - values)
    zeros = np.zeros(len(x))
    return base + _mixed(
        SeparableProgram(zeros, zeros, steps, integer, zeros[None][:0], zeros[:0], zeros + 1)
    )
