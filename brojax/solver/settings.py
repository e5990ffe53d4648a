"""What `minimize` settles before any run: that the optimizer fits, and whose checkpoint it is."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from brojax import trees
from brojax.posterior import Posterior
from brojax.rewrites.spread import Place
from brojax.sampling.scenarios import Source
from brojax.simulation import program
from brojax.simulation.estimators import Pathwise
from brojax.simulation.kernel import Lanes
from brojax.solver.schedule import Schedule
from brojax.solver.stages import DENSE
from brojax.solver.task import Method
from brojax.solver.walk import update
from brojax.transforms import RiskGradientState
from brojax.trees import PyTree

_WITNESSES = 8


def check_optimizer(optimizer: Any, schedule: Any, x0: PyTree) -> None:
    """Refuse one that needs more than the risk, its gradient and the decision."""
    if schedule is not None and not (isinstance(schedule, Schedule) and optimizer is not None):
        raise ValueError(
            "schedule takes a Schedule(steps, scenarios, inner), with an optimizer for its step "
            "sizes, such as optax.sgd(lambda count: 1 / (count + 1))."
        )
    if optimizer is None:
        return
    if not isinstance(optimizer, optax.GradientTransformation | optax.MultiSteps):
        raise TypeError(f"optimizer must be such as optax.adam(0.1): got {optimizer!r}.")
    parts: list[str] = []

    def note(node: Any) -> bool:
        parts.append(type(node).__name__)
        return False

    state = jax.eval_shape(optimizer.init, x0)
    jax.tree.leaves(state, note)
    if RiskGradientState.__name__ in parts:
        raise ValueError("minimize applies risk_gradient itself. Pass the rest of the chain.")
    value, cause = jax.ShapeDtypeStruct((), trees.dtype_of(x0)), "its steps have another shape"
    try:
        steps, _ = jax.eval_shape(lambda *args: update(optimizer, *args), x0, state, x0, value)
        if jax.tree.map(np.shape, steps) == jax.tree.map(np.shape, x0):
            return
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        cause = str(error).split("\n")[0]
    names = {name.removesuffix("State") for name in parts if re.search(r"(?<!Empty)State$", name)}
    raise ValueError(
        f"minimize cannot run this optimizer ({', '.join(sorted(names))}): {cause}\nIt must step "
        "from one gradient and one value, as optax.adam(0.1) and optax.lbfgs(0.1, linesearch=None) "
        "do. Without optimizer=, minimize has curvature and a line search of its own."
    )


def check_contest(
    sides: Any, starts: int, whole: Any, single: bool, optimizer: Any, schedule: Any, x0: PyTree
) -> bool:
    """Whether the task needs a `Contest`. Refuse what one cannot be combined with."""
    if single and schedule is not None:
        raise ValueError("Outcomes cannot be combined with schedule=. Leave the schedule out.")
    asked = {"limits=": sides, "starts=": starts > 1, "integer=": whole}
    for name in (name for name, given in asked.items() if given):
        if optimizer is not None:
            raise ValueError(f"{name} cannot be combined with optimizer=. Leave the optimizer out.")
        if trees.size(x0) > DENSE:
            raise ValueError(f"{name} serves at most {DENSE:,} coordinates. Use fewer.")
    return any(asked.values())


def digest(method: Method, optimizer: Any, schedule: Schedule | None, counts: Any) -> str:
    """Of the programs and arguments that decide the answer."""
    task, kernel, rule = method.task, method.kernel, optimizer or optax.identity()

    def pieces(
        key: jax.Array, estimator: Pathwise, x: PyTree, posterior: Posterior, *rest: Any
    ) -> Any:
        cost, (risk, sides, constraint, *_) = estimator(key, x, posterior._one(key)), rest
        risks = [own(jnp.arange(8.0)) for own in (risk, *(side.risk for side in sides))]
        return risks, constraint._project(trees.ravel(x), x), update(rule, x, rule.init(x), x, cost)

    inputs = kernel.key, kernel.estimator, kernel.like, task.posterior, task.risk, task.sides
    sizes = task.limit, counts, schedule and schedule._sizes
    shared = bool(task.shared_noise) if schedule else task.shared_noise
    options: tuple[Any, ...] = (
        type(kernel.estimator).__name__,
        optimizer is None,
        task.open_ended,
        shared,
    )
    options += (
        [(side.name, side.sign) for side in task.sides],
        task.region.whole.nonzero()[0].tolist(),
    )
    return f"{program.fingerprint(pieces, *inputs, task.region.constraint, *sizes)} {options}"


def witness(method: Method) -> np.ndarray:
    """Some costs, gradients, risks and projections, for what a program's text does not show.

    That is a callback, or a rule for a derivative. These few runs are outside the budget.
    """
    task, kernel, count = method.task, method.kernel, _WITNESSES
    source = Source(kernel, task.posterior)
    shifts = source.uniform(np.arange(count)[:, None], np.arange(method.x0.size)) - 0.5
    scales = 4.0 ** np.arange(-2, count - 2)[:, None] * (np.abs(method.x0) + (method.x0 == 0))
    points = method.region.project(method.x0 + shifts * scales)
    thetas = source.independent(0, count, count)

    def row(number: int) -> np.ndarray:
        theta, place = trees.take(thetas, np.array([number])), Place(number, 0, 1, 0, 1)
        return kernel.sums(
            1, 1, 0, lambda lane: Lanes(lane, points[number], theta, place), scales[0]
        )

    risks = jax.jit(jax.value_and_grad(lambda values: task.risk(values)))(np.sin(np.arange(1000.0)))
    return trees.ravel((points, list(map(row, range(count))), risks), np)
