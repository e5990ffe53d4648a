"""From a solve's progress to its `Result`."""

import jax
import numpy as np

from brojax.base import trees
from brojax.base.status import Doubt, Status
from brojax.search.protocol import RUNNING, Progress
from brojax.solve.results import LimitValue, Result
from brojax.solve.task import Task

_ERRORLESS = Doubt.PROJECTION | Doubt.JUMP | Doubt.ROUNDING  # Doubts that void the error.
_UNSOUND = _ERRORLESS | Doubt.STALLED | Doubt.RETREATED  # And that void convergence.


def report(task: Task, progress: Progress) -> Result:
    """Outside `jit`, with plain numbers and a trimmed path."""
    xp, like, doubts = task.kernel.xp, task.kernel.like, progress.doubts
    failed = (progress.status == Status.NOT_FINITE) | (progress.status == Status.DIVERGING)
    last = xp.minimum(-(-progress.steps // progress.thinning), len(progress.path) - 1)
    rows = xp.minimum(xp.arange(xp.room(last + 1, len(progress.path))), last)
    status = xp.where(progress.status <= RUNNING, Status.OUT_OF_BUDGET, progress.status)
    error = xp.where(failed | (doubts & _ERRORLESS > 0), np.nan, progress.error)
    unsound = (doubts & _UNSOUND > 0) | (doubts & Doubt.FLAT > 0) & xp.isnan(error).all()
    raced = task.limits or task.starts > 1 or task.region.integer.any()
    result = Result(
        x=trees.unravel(like, progress.x),
        error=trees.unravel(like, error),
        draws_error=trees.unravel(like, xp.where(failed, np.nan, progress.draws_error)),
        tail_draws=xp.where(failed, np.nan, progress.tail_draws),
        status=xp.where(unsound & (status == Status.CONVERGED), Status.UNCONFIRMED, status),
        simulations=progress.simulations,
        steps=progress.steps,
        path=trees.unravel(like, progress.path[rows]),
        switched=progress.switched,
        doubts=doubts,
        limits=_limits(task, progress),
        rival=trees.unravel(like, progress.rival) if raced else None,
    )
    if xp.traced:
        return result
    x, error, draws_error = jax.device_put((result.x, result.error, result.draws_error))
    return result._replace(
        limits=jax.tree.map(lambda v: v if np.ndim(v) else float(v), result.limits),
        rival=jax.device_put(result.rival) if doubts & Doubt.RIVALS else None,
        x=x,
        error=error,
        draws_error=draws_error,
        status=Status(int(result.status)),
        simulations=task.kernel.log.calls if task.kernel.log else int(result.simulations),
        steps=int(result.steps),
        tail_draws=float(result.tail_draws),
        switched=bool(result.switched),
        doubts=int(doubts),
    )


def _limits(task: Task, progress: Progress) -> dict[str, LimitValue]:
    """Of a limit with two sides, the nearer is reported."""
    xp, limits = task.kernel.xp, {}
    for name, shape in {limit.name: limit.shape for limit in task.limits}.items():
        places = np.array([n for n, limit in enumerate(task.limits) if limit.name == name])
        places = places.reshape(-1, *shape)
        overs = progress.limits[0][places]
        nearer = xp.where(overs[-1] > overs[0], places[-1], places[0])
        sign = xp.asarray([limit.sign for limit in task.limits])[nearer]
        bound = xp.real([limit.bound for limit in task.limits])[nearer]
        over, half_width, excess = progress.limits[:, nearer]
        value, price = sign * (over + bound), progress.prices[nearer]
        limits[name] = LimitValue(
            value, value - half_width, value + half_width, price, sign * bound, excess
        )
    return limits
