"""Making the calls of a simulator in plain Python, here or on an executor."""

import math
from collections.abc import Callable
from concurrent.futures import Executor, Future

import jax
import numpy as np

from brojax.base import trees
from brojax.base.text import printable
from brojax.base.trees import PyTree
from brojax.simulation import worker
from brojax.simulation.errors import SimulationError

Call = tuple[int, PyTree, PyTree]  # A seed, x and θ. A class would make workers import JAX.
Keep = Callable[[int, PyTree], None]  # Takes a call's number and its result.

_TASK_SECONDS = 0.02  # Shorter calls go to an executor in groups, which hides its overhead.
_TASKS = 8  # But a request makes at least so many tasks, for the workers to share.
_INSTANT = 1e-9  # The least seconds that a call is taken to need, in case the clock shows none.


class Caller:
    """A function, where to call it, and how long its calls have lately taken."""

    def __init__(self, function: Callable[..., PyTree], executor: Executor | None) -> None:
        self.function, self.executor = function, executor
        self.seconds = math.inf

    def make(self, calls: list[Call], keep: Keep) -> None:
        """Hand each result to `keep` in order, and raise `SimulationError` at the first failure."""
        if self.executor is not None:
            self._on_executor(self.executor, calls, keep)
            return
        for number, call in enumerate(calls):
            seed, x, theta = call
            try:
                result = self.function(np.random.default_rng(seed), *widened((x, theta)))
            except Exception as error:
                raise failure(f"raised {_described(error)}", call) from error
            keep(number, result)

    def _on_executor(self, executor: Executor, calls: list[Call], keep: Keep) -> None:
        size = max(int(min(_TASK_SECONDS / self.seconds, len(calls) / _TASKS)), 1)
        tasks: dict[Future[worker.Finished], int] = {}
        first, finished = 0, worker.Finished([], 0)
        try:
            for first in range(0, len(calls), size):
                group = calls[first : first + size]
                tasks[executor.submit(worker.run, self.function, group)] = first
            for task, first in tasks.items():
                finished = task.result()
                for number, result in enumerate(finished.results, first):
                    keep(number, result)
                if finished.failure:
                    break
                self.seconds = max(finished.seconds / len(finished.results), _INSTANT)
        except SimulationError:
            raise
        except Exception as error:
            remedy = "Workers need a function that they can import, and must stay alive."
            what = f"could not be run by the executor ({_described(error)})"
            raise failure(what, calls[first], remedy) from error
        finally:
            for task in tasks:
                task.cancel()
        if finished.failure:
            what = f"raised {printable(finished.failure.splitlines()[-1])}"
            raised = failure(what, calls[first + len(finished.results)])
            raised.add_note(f"In the worker:\n{finished.failure}")
            raise raised


def widened(tree: PyTree) -> PyTree:
    """A copy in NumPy, with real numbers in float64, and scalars for arrays of no axes."""

    def widen(leaf: PyTree) -> PyTree:
        array = np.asarray(leaf)
        return array.astype(float if array.dtype.kind == "f" else array.dtype)[()]

    return jax.tree.map(widen, tree)


def failure(what: str, call: Call, remedy: str = "") -> SimulationError:
    """The error for a call. `what` continues "The simulator …"."""
    seed, x, theta = call
    remedy = remedy or "To repeat the run, call it with np.random.default_rng(error.seed)."
    where = f"{trees.describe(x)}, with {trees.describe(theta, 'theta')} and seed {seed}"
    return SimulationError(f"The simulator {what} at {where}. {remedy}", x, theta, seed=seed)


def _described(error: BaseException) -> str:
    return printable(f"{type(error).__name__}: {error}")
