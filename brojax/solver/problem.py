"""What the solver's loop is given, and what it asks of a plan."""

from typing import Any, NamedTuple

import jax
import optax

from brojax.constraints import Constraint
from brojax.posterior import Posterior
from brojax.risks import Risk
from brojax.simulation.estimators import Pathwise
from brojax.simulation.grid import Grid, Sample
from brojax.trees import Node, PyTree, static


class Verdict(NamedTuple):
    """A plan's view of the run so far, over raveled coordinates."""

    decision: jax.Array
    error: jax.Array
    draws_error: jax.Array
    tail_draws: jax.Array
    converged: jax.Array
    exact: jax.Array  # No amount of simulation could change the decision.


class Plan(Node):
    """Sizes each step's grid, turns it into a gradient, and judges progress after each round.

    Its `memory` is a pytree that the loop carries, with a `verdict` attribute.
    """

    round_steps: int = static()
    max_steps: int = static()

    def identity(self) -> tuple[Any, ...]:
        """The settings that change the answer and are not leaves."""
        raise NotImplementedError

    def start(self, problem: "Problem", x: jax.Array) -> Any:
        """The first memory."""
        raise NotImplementedError

    def simulations(self, problem: "Problem", memory: Any, step: jax.Array) -> jax.Array:
        """What the next step will cost."""
        raise NotImplementedError

    def grids(self, memory: Any) -> Any:
        """How many independent grids the next step averages."""
        return 1

    def sample(
        self, problem: "Problem", memory: Any, step: jax.Array, key: jax.Array, x: PyTree
    ) -> tuple[Grid, Sample]:
        """One of the next step's grids."""
        raise NotImplementedError

    def gradient(self, problem: "Problem", memory: Any, sample: Sample) -> tuple[jax.Array, Any]:
        """The risk's gradient, NaN if anything was not finite, and a record to average."""
        raise NotImplementedError

    def review(self, problem: "Problem", memory: Any, done: "Round") -> Any:
        """The memory after a round."""
        raise NotImplementedError


class Round(NamedTuple):
    """A round's steps on a leading axis, of which the first `taken` were taken."""

    iterates: jax.Array
    records: Any
    taken: jax.Array
    latest: jax.Array
    steps: jax.Array  # In the whole run, as are the simulations.
    simulations: jax.Array


class Problem(Node):
    """Everything that stays fixed during a solve. No optimizer means `autostep`."""

    key: jax.Array
    estimator: Pathwise
    x0: PyTree
    posterior: Posterior
    risk: Risk
    constraint: Constraint
    plan: Plan
    optimizer: optax.GradientTransformation | None = static()
