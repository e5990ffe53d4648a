"""The decision's error, when to stop, and how large the next sample should be."""

from typing import Any, NamedTuple

import numpy as np

from brojax.arrays import Array, Host
from brojax.sampling.finding import Finding
from brojax.solver.step import Face, Region

GROWTH = 6  # A stage has at most this many times the runs of the one before.
LARGEST = 2**22  # Runs in a stage, so that Ctrl-C loses little. Larger budgets average stages.
FEWEST = 2500  # A smaller sample could miss an event of one run in a thousand.
_TOLERANCE, _PATIENCE = 5e-4, 2**19


class Point(NamedTuple):
    """A measured decision, and what the model makes of it."""

    found: Finding
    step: Array
    face: Face
    noise: Array  # The replicates' deviations, as changes in the decision.
    lag: Any  # The step's length in standard errors.
    doubt: Any  # Its relative error.

    @property
    def arrived(self) -> Any:
        """Whether the step can be taken on trust: its error is within two standard errors."""
        return self.doubt * self.lag <= 2

    @property
    def lost(self) -> Any:
        """Whether the step is so long and doubtful that it says little of the distance left."""
        return self.doubt * self.lag > 20

    def remaining(self, xp: Host) -> Array:
        """The error left after the step. A search that was cut short has further to go."""
        return self.step * xp.minimum(self.doubt * xp.maximum(self.doubt * self.lag / 2, 1), 2)


def sensitivity(region: Region, root: Array, x: Array, point: Point) -> tuple[Array, ...]:
    """The inverse Hessian applied to the gradient's bias and to its scatter over θ.

    Also which coordinates the set holds, and the inverse's diagonal.
    """
    xp, found, rates = region.xp, point.found, point.face.rates
    inverse = point.face.respond(xp, root, xp.eye(x.size))
    diagonal = xp.abs(xp.diag(inverse))
    held = diagonal <= 1e-6 * rates
    if point.face.cuts is not None:  # A simulated limit holds nothing for sure.
        loose = point.face._replace(cuts=None).respond(xp, root, xp.eye(x.size))
        held = xp.abs(xp.diag(loose)) <= 1e-6 * rates
    # A bound holds a coordinate only as surely as the gradient's sign is known.
    wobble = 2 * xp.hypot(xp.linalg.norm(found.deviations[:, 1:], axis=0), found.bias[1:])
    pushed = region.slide(x, rates, found.estimate[1:] + xp.stack([wobble, -wobble]))
    bias = xp.where(held, xp.abs(pushed).max(0) / 2, found.bias[1:] @ inverse)
    scatter = found.scatter[:, 1:] @ xp.where(held, xp.diag(rates), inverse)  # As if it were free.
    return bias, xp.linalg.norm(scatter, axis=0), held, diagonal


def lag(xp: Host, root: Array, face: Face, step: Array, noise: Array, resolution: Array) -> Array:
    """A step's length in standard errors: in the model's norm or in coordinates, the longer.

    Args:
        noise: The replicates' deviations, as changes in the decision.
    """
    step = xp.where(xp.abs(step) > resolution, step, 0)
    errors = xp.linalg.norm(noise, axis=0) + resolution
    blur = xp.linalg.norm(noise @ root) + xp.linalg.norm(resolution[:, None] * root)
    by_coordinate = xp.ratio(step, errors) * face.free(xp)  # A step to a bound has no noise.
    moving = xp.sqrt(xp.maximum(xp.mean(step != 0), 1 / step.size))
    return xp.maximum(xp.ratio(xp.linalg.norm(step @ root), blur), xp.rms(by_coordinate) / moving)


def relative_error(xp: Host, x: Array, error: Array, scatter: Array) -> Array:
    """Its root mean square over coordinates. Near zero, the scale is the scatter over θ."""
    relative = xp.where(error > 0, error / xp.maximum(xp.abs(x), scatter), 0)
    return xp.sqrt(xp.ratio(xp.sum(relative**2), xp.sum(error > 0)))


def tolerance(spent: Any, cheap: int) -> Array:
    """The relative error to reach. It grows with the runs spent, once they are no longer cheap."""
    return _TOLERANCE * (1 + spent / min(cheap, _PATIENCE))


def growth(xp: Host, error: Any, spent: Any, cost: Any, cheap: int) -> Array:
    """The least factor on a sample of this cost that would bring the error within tolerance."""
    factors = xp.linspace(2, GROWTH, 9)
    enough = error * xp.sqrt(1.25 / factors) <= tolerance(spent + factors * cost, cheap)
    return xp.where(enough, factors, GROWTH).min()


def next_size(xp: Host, size: Any, left: Any, uses: Any, factor: Any = None) -> Array:
    """The runs of the next sample, which will be simulated `uses` times if it is the last.

    Under a budget the sizes grow geometrically towards a last stage that takes most of it.
    Without one, they grow by `factor`.
    """
    size, last = xp.real(size), xp.real(left) / uses
    stages = xp.ceil(xp.log(xp.maximum(last / size, 1)) / np.log(GROWTH) - 0.25)
    wanted = xp.where(stages > 1, size * (0.7 * last / size) ** (1 / xp.maximum(stages, 1)), last)
    return xp.minimum(xp.minimum(wanted if factor is None else size * factor, last), LARGEST)
