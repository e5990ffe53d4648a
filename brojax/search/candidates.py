"""Decisions to try: points spread over the set, and the whole numbers next to a point."""

import itertools

import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array, Float, Int
from brojax.estimation.scenarios import ScenarioSampler
from brojax.search import lattice
from brojax.sets import Region

# A race among neighbours must stay affordable, so each kind of move is capped.
_PAIRED = 24  # Only this many of the single moves are combined in pairs.
_FURTHER, _FURTHER_MIXED = 128, 24  # Moves beyond those. In a mixed decision, each needs a search.
# A leap moves several coordinates at once, to any point of a small cube.
_CUBE = 256  # The most points of that cube.
_LEAP, _LEAPING = 4, 5  # The most steps in one coordinate, and the most coordinates.
_REPEATS = 2.0, 4.0, 16.0  # The last move is tried again at these lengths, as in a line search.
_GRID = 4096  # The most points that are tested against linear limits, to list those inside.
_ORDER, _LEVEL, _CORNER = 3, 4, 6  # Tags that keep these random numbers apart from each other.


def sizes(region: Region, x: Array) -> Array:
    """A scale for each coordinate. Those that the set ties together may have to share one."""
    xp, separate = region.xp, region.separable | (x != 0) & (not region.curved)
    found = xp.where(separate, xp.abs(x), xp.rms(x))
    return xp.where(found > 0, found, 1)


def scattered(
    region: Region, sampler: ScenarioSampler, x: Array, count: int, afield: bool
) -> Array:
    """A Latin hypercube over the set. Past a missing bound it thins out, on the scale of `x`.

    Points `afield` reach much further, and every other one lies on the diagonal.
    """
    xp, rows, columns = region.xp, np.arange(count)[:, None], np.arange(x.size)
    order = xp.argsort(sampler.uniform(rows, columns * (1 - afield * (rows % 2)), _ORDER), 0)
    order = xp.where(afield * (rows % 2), rows, order)
    levels = (order + sampler.uniform(rows, columns, _LEVEL)) / count
    low, high = map(xp.real, region.constraint.bounds(region.like))
    odds, size = (levels / (1 - levels)) ** (1 + 2 * afield), sizes(region, x)
    points = x + size * (odds - 1 / odds) / 2
    points = xp.where(xp.isfinite(low), low + xp.maximum(x - low, size) * odds, points)
    points = xp.where(xp.isfinite(high), high - xp.maximum(high - x, size) * odds, points)
    return region.project(xp.where(xp.isfinite(high - low), low + (high - low) * levels, points))


def corners(region: Region, sampler: ScenarioSampler, x: Array, count: int) -> Array:
    """Every coordinate at its low bound, then at its high one, and then at either by lot.

    A fixed cost makes "none at all" a minimum of its own, which no scattered point would hit.
    """
    xp, rows = region.xp, np.arange(count)[:, None]
    upper = xp.where(rows < 2, rows == 1, sampler.uniform(rows, np.arange(x.size), _CORNER) < 0.5)
    points = xp.where(upper, *map(xp.real, region.constraint.bounds(region.like)[::-1]))
    return region.project(xp.where(xp.isfinite(points), points, x))


def starts(
    region: Region, sampler: ScenarioSampler, x: Array, count: int, integer: bool = True
) -> Array:
    """`x`, and then points spread over the set, which are whole where they must be if asked."""
    if count == 1:
        return x[None]
    others = scattered(region, sampler, x, count - 1, False)
    return region.xp.concatenate([x[None], all_rounded(region, others, x) if integer else others])


def all_rounded(region: Region, points: Array, fallback: Float) -> Array:
    """Each point `rounded`, or else the fallback."""
    xp = region.xp
    points = xp.each(lambda x: rounded(region, x), points) if region.integer.any() else points
    return xp.where(xp.isnan(points).any(1, keepdims=True), fallback, points)


def rounded(region: Region, x: Array) -> Array:
    """A point of the set near `x` that is whole where it must be, or NaN if none is found.

    Under linear limits, coordinates are rounded one at a time, the clearest first, and the rest
    make up for each. If that fails outside a trace, a mixed-integer program looks for one.
    """
    xp, integer = region.xp, region.integer
    if region.separable or not integer.any():
        return xp.where(integer, xp.round(x), x)

    already = not xp.traced and (x == x.round())[integer].all()
    if already and np.isfinite(found := region.pinned(integer, x).project(x)).all():
        return found

    def settle(state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, done = state
        next_one = xp.argmin(xp.where(integer & ~done, xp.nan_to_num(abs(x - xp.round(x))), np.inf))
        chosen = xp.arange(x.size) == next_one
        # The nearest integer, the one on its other side, and then the next ones out.
        shifts = np.array([[0], [1], [-1], [2]]) * xp.where(x > xp.round(x), 1, -1)
        tries = xp.where(chosen, xp.round(x) + shifts, x)
        points = region.pinned(done | chosen, tries).project(tries)
        return points[xp.argmin(xp.isnan(points).any(1))], done | chosen

    if not xp.traced and np.isnan(x).any():
        return x + np.nan
    found = xp.loop(lambda state: (integer & ~state[1]).any(), settle, (x, xp.zeros(x.size, bool)))[
        0
    ]
    return (
        found
        if xp.traced or np.isfinite(found).all()
        else lattice.nearest(region.shape, integer, x)
    )


def options(region: Region, x: Array, most: int) -> Array | None:
    """Every choice of the whole numbers that the set allows, or None if there are more than `most`.

    The other coordinates are as near to `x` as they can be.
    """
    low, high, integer = *region.shape[:2], region.integer
    if region.xp.traced or not integer.any() or low.ndim > 1:
        return None
    counts = np.asarray(high.astype(float) - low + 1)[integer]
    if not np.log(counts).sum() <= np.log(most if region.separable else _GRID) + 1e-9:
        return None
    points: Array = np.tile(x, (int(counts.prod()), 1))
    points[:, integer] = (
        low[integer] + np.indices(counts.astype(int).tolist()).reshape(len(counts), -1).T
    )
    with region.xp.context():
        points = region.pinned(integer, points).project(points)
    points = points[np.isfinite(points).all(1)]
    return points if len(points) <= most else None


def neighbour_count(region: Region, tied: bool) -> int:
    """The most that `neighbours` gives."""
    singles = 2 * int(region.integer.sum())
    further = singles * (singles - 2) // 2 + len(_leaps(region, tied))
    return (
        singles + min(further, _FURTHER if region.integer.all() else _FURTHER_MIXED) + len(_REPEATS)
    )


def _leaps(region: Region, tied: bool) -> np.ndarray:
    """Where limits tie a few whole numbers together, the best can be several steps along them."""
    count = region.integer.size
    if not (region.integer.all() and 1 < count <= _LEAPING and (tied or not region.separable)):
        return np.zeros((0, count))
    reach = min(int(_CUBE ** (1 / count) - 1) // 2, _LEAP)
    moves = np.array([*itertools.product(range(-reach, reach + 1), repeat=count)], float)
    return moves[np.sum(moves**2, 1) > 2]


def neighbours(
    region: Region, tied: bool, x: Array, last: Array, relaxed: Array
) -> tuple[Array, Int]:
    """The points of the set one step from `x` in one or two whole numbers, and how many they are.

    Single moves come first, and then the rest, each by their nearness to the `relaxed` solution.

    Args:
        tied: Whether there are simulated limits.
    """
    xp, units = region.xp, np.eye(x.size)[region.integer]
    singles = xp.asarray(np.concatenate([units, -units]))
    blocked = xp.any((x + singles < region.shape.low) | (x + singles > region.shape.high), 1)
    singles = singles[xp.argsort(xp.where(blocked, np.inf, singles @ (x - relaxed)))]
    first, second = np.array([*itertools.combinations(range(min(len(singles), _PAIRED)), 2)]).T
    pairs = xp.concatenate([singles[first] + singles[second], _leaps(region, tied)])
    pairs = pairs[xp.argsort(xp.sum(pairs * (pairs + 2 * (x - relaxed)), 1))]
    moves = xp.concatenate([np.outer(_REPEATS, region.integer) * last, singles, pairs])
    points = region.pinned(region.integer, x + moves).project(x + moves)
    unusable = xp.isnan(points).any(1) | (moves == 0).all(1)
    points, room = points[xp.argsort(unusable, stable=True)], neighbour_count(region, tied)
    return points[:room], xp.minimum(xp.sum(~unusable), room)


def check_lattice(region: Region) -> None:
    """Refuse sets whose whole points a search among neighbours could not get around."""
    if region.curved:
        raise ValueError(
            "Whole numbers combine with Box, Simplex and Linear, but not with Ball or a projection "
            "function. Write that limit with Linear, or return it from the simulator for limits=."
        )
    if not trees.is_traced(region.shape[2:]):
        for row in region.shape.rows[region.shape.floor == region.shape.ceiling]:
            if region.integer[row != 0].all() and len(set(np.abs(row[row != 0]))) > 1:
                raise ValueError(
                    "An equality over whole numbers needs coefficients of one size, as in a sum. "
                    "Make it a Linear with only high=, or only low=."
                )
