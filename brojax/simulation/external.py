"""Simulators written in plain Python.

To JAX, such a simulator is a lookup in a table of calls. A compiled program runs twice: once to
list the calls that the table lacks, and again after those have been made. So the user's code never
runs inside XLA, padding costs no call, and all of a request's calls can run in parallel.
"""

import concurrent.futures
import functools
import hashlib
import itertools
import math
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np

from brojax.base import labels, trees
from brojax.base.arrays import backend_for
from brojax.base.text import printable
from brojax.base.trees import Node, PyTree, static
from brojax.simulation import worker
from brojax.simulation.errors import SimulationError

T = TypeVar("T")
Call = tuple[int, PyTree, PyTree]  # A seed, x and θ.

BUDGET = 10_000  # Calls for a solve, when no budget is given. That is a minute at 6 ms each.
CHEAP = 2_000  # And for an estimate.
_TASK_SECONDS = 0.02  # Shorter calls go to an executor in groups, which hides its overhead.
_TASKS = 8  # But a request makes at least so many tasks, for the workers to share.
_NAME = 16  # Bytes in the hash that names a call.
_LOGS: "weakref.WeakValueDictionary[int, CallLog]" = weakref.WeakValueDictionary()
_NUMBERS = itertools.count()


class External:
    """Wrap a simulator that is not written in JAX, such as a SimPy model.

    It serves wherever a simulator does, outside `jit`. `budget` and `simulations` count its real
    calls, and no call is made twice. `minimize` spends 10,000 by default, and `evaluate` 2,000.

    Args:
        function: `function(rng, x, theta)` gets a NumPy `Generator` and NumPy values, and returns
            a cost or a dict of outputs. Draw all of its random numbers from `rng`, so that
            decisions are compared on the same ones.
        executor: A `concurrent.futures.Executor` to make the calls on. It changes no result.

    >>> def cost(rng, x, theta):
    ...     return (x - theta - rng.normal()) ** 2
    >>> result = bx.minimize(key, bx.External(cost), 1.0, [5.0], bx.Mean(), budget=2000)
    >>> print(f"{result.x:.0f}")
    5
    """

    def __init__(
        self, function: Callable[..., Any], *, executor: concurrent.futures.Executor | None = None
    ) -> None:
        if not callable(function):
            raise TypeError(f"External needs a function, not {type(function).__name__}.")
        if executor is not None and not isinstance(executor, concurrent.futures.Executor):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor() or "
                f"a Dask client's get_executor(): got {type(executor).__name__}."
            )
        self.function, self.executor = function, executor

    def __call__(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> Any:
        """One run, on a seed drawn from `key`."""
        _refuse_tracing(key, x, theta)
        x, theta = _plain(labels.aligned(labels.adopt((x, theta))))
        return self.function(np.random.default_rng(_seed(_words(trees.as_key(key)))), x, theta)

    def __repr__(self) -> str:
        return f"External({printable(getattr(self.function, '__name__', 'function'))})"


class CallLog:
    """The calls of one `External` during one solve or evaluation.

    Attributes:
        shapes: Of the outputs that are wanted.
        first: The outputs of a call that was made to learn those shapes, if there was one.
        fault: The latest request's first call that gave a NaN or an infinity.
        watch: Is called after each result.
    """

    def __init__(self, external: External, names: Iterable[str], x: PyTree, theta: PyTree) -> None:
        _refuse_tracing(x, theta)
        self.external, self.number = external, next(_NUMBERS) % 2**31
        self.structure: Any = jax.tree.structure(jax.eval_shape(labels.aligned, (x, theta)))
        self.shapes: dict[str, tuple[int, ...]] = dict.fromkeys(names, ())
        self.rows: dict[bytes, np.ndarray] = {}
        self.wanted: dict[bytes, Call] = {}
        self.fault: Call | None = None
        self.first, self.seconds = np.zeros(0), math.inf
        self.watch: Callable[[], None] = lambda: None
        _LOGS[self.number] = self

    @property
    def calls(self) -> int:
        """How many were made."""
        return len(self.rows) + bool(self.first.size)

    def learn(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> None:
        """Make one call, to learn the outputs' shapes."""
        x, theta = _plain(labels.aligned((x, theta)))
        call = _seed(_words(key)), x, theta

        def keep(_: int, result: Any) -> None:
            named: Any = result if isinstance(result, Mapping) else {}
            self.shapes = {n: np.shape(named.get(n)) * (n != "cost") for n in self.shapes}
            self.first = self._row(result, call)

        self._make([call], keep)

    def simulator(self) -> "Lookup":
        """What JAX runs in the function's place. It keeps this log alive."""
        return Lookup(np.int32(self.number), tuple(self.shapes.items()))._set(_log=self)

    def look_up(self, words: np.ndarray, *leaves: np.ndarray) -> np.ndarray:
        """A row of outputs for each run. Those not yet made get zeros, and are noted."""
        batch, count = words.shape[:-1], math.prod(words.shape[:-1])
        parts = [own.reshape(count, *own.shape[len(batch) :]) for own in (words, *leaves)]
        table = np.hstack([np.array(own).reshape(count, -1).view(np.uint8) for own in parts])
        rows = np.zeros((count, sum(map(math.prod, self.shapes.values()))))
        for run, row in enumerate(table):
            name = hashlib.blake2b(row.tobytes(), digest_size=_NAME).digest()
            if name in self.rows:
                rows[run] = self.rows[name]
            elif name not in self.wanted:
                x, theta = self.structure.unflatten([_widened(own[run]) for own in parts[1:]])
                self.wanted[name] = _seed(parts[0][run]), x, theta
        return rows.reshape(*batch, -1)

    def completed(self, compute: Callable[[], T]) -> T:
        """What a program gives once the calls that it needs have been made."""
        found = jax.block_until_ready(compute())
        if not self.wanted:
            return found
        names, calls, self.wanted = list(self.wanted), list(self.wanted.values()), {}

        def keep(number: int, result: Any) -> None:
            self.rows[names[number]] = self._row(result, calls[number])
            if not np.isfinite(self.rows[names[number]]).all():
                faults.append(calls[number])
                self.fault = faults[0]
            self.watch()

        faults: list[Call] = []
        self._make(calls, keep)
        return jax.block_until_ready(compute())

    def stored(self) -> list[np.ndarray]:
        """For a checkpoint. A call that gave a NaN is left to be made again."""
        sound = {name: row for name, row in self.rows.items() if np.isfinite(row).all()}
        return [np.frombuffer(b"".join(sound), np.uint8), np.array(list(sound.values()))]

    def restore(self, names: np.ndarray, rows: np.ndarray) -> None:
        """Take in what `stored` gave."""
        self.rows.update(zip(map(bytes, names.reshape(-1, _NAME)), rows, strict=True))

    def _make(self, calls: list[Call], keep: Callable[[int, Any], None]) -> None:
        function, executor = self.external.function, self.external.executor
        if executor is None:
            for number, call in enumerate(calls):
                try:
                    result = function(np.random.default_rng(call[0]), *_plain(call[1:]))
                except Exception as error:
                    raise _failure(f"raised {_told(error)}", call) from error
                keep(number, result)
            return
        size = max(int(min(_TASK_SECONDS / self.seconds, len(calls) / _TASKS)), 1)
        tasks: dict[concurrent.futures.Future[worker.Finished], int] = {}
        first, finished = 0, worker.Finished([], 0)
        try:
            for first in range(0, len(calls), size):
                tasks[executor.submit(worker.run, function, calls[first : first + size])] = first
            for task, first in tasks.items():
                finished = task.result()
                for number, result in enumerate(finished.results, first):
                    keep(number, result)
                if finished.failure:
                    break
                self.seconds = max(finished.seconds / len(finished.results), 1e-9)
        except SimulationError:
            raise
        except Exception as error:
            remedy = "Workers need a function that they can import, and must stay alive."
            what = f"could not be run by the executor ({_told(error)})"
            raise _failure(what, calls[first], remedy) from error
        finally:
            for task in tasks:
                task.cancel()
        if finished.failure:
            what = f"raised {printable(finished.failure.splitlines()[-1])}"
            failure = _failure(what, calls[first + len(finished.results)])
            failure.add_note(f"In the worker:\n{finished.failure}")
            raise failure

    def _row(self, result: Any, call: Call) -> np.ndarray:
        named, parts = result if isinstance(result, Mapping) else {"cost": result}, []
        for name, shape in self.shapes.items():
            if name not in named:
                remedy = 'Return a dict of numbers, in which "cost" is the one to minimize.'
                raise _failure(f"has no output {name!r}, only {list(named)},", call, remedy)
            value = np.asarray(named[name])
            if value.dtype.kind not in "biuf" or value.shape != shape:
                wanted = f"numbers of shape {shape}" if shape else "one real number"
                what = f"returned {printable(repr(named[name])[:80])} as its {name}"
                raise _failure(what, call, f"It must return {wanted} in every run.")
            parts.append(value.ravel())
        return np.concatenate(parts, dtype=float)


class Lookup(Node):
    """A simulator that reads a `CallLog`. Its number is a leaf, so logs share a compilation."""

    number: Any
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = static()

    def __call__(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> dict[str, jax.Array]:
        ends = np.cumsum([math.prod(shape) for _, shape in self.shapes])
        row = _looked_up(int(ends[-1]), self.number, _words(key), *jax.tree.leaves((x, theta)))
        parts = zip(self.shapes, jnp.split(row, ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}


def log_of(tree: PyTree) -> CallLog | None:
    """The log of the `External` in an estimator, if it has one."""
    found = filter(is_lookup, jax.tree.leaves(tree, is_lookup))
    return next((_LOGS[int(own.number)] for own in found), None)


def is_lookup(node: Any) -> bool:
    """For `is_leaf`."""
    return isinstance(node, Lookup)


def completed(estimator: PyTree, compute: Callable[[], T]) -> T:
    """Run a program of this estimator's, with any calls that it needs."""
    log = log_of(estimator)
    return compute() if log is None else log.completed(compute)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _looked_up(size: int, number: jax.Array, words: jax.Array, *leaves: jax.Array) -> jax.Array:
    row = jax.ShapeDtypeStruct((size,), leaves[0].dtype)
    return jax.pure_callback(_look_up, row, number, words, *leaves, vmap_method="broadcast_all")


@_looked_up.defjvp
def _refuse_gradient(*_: Any) -> Any:
    raise ValueError(
        "An External simulator has no gradient. For an estimate of one, write "
        "bx.Differences(external, width=...)."
    )


def _look_up(number: jax.Array, words: jax.Array, *leaves: jax.Array) -> np.ndarray:
    log = _LOGS[int(np.asarray(number).ravel()[0])]
    with np.errstate(over="ignore"):
        return log.look_up(*map(np.asarray, (words, *leaves))).astype(leaves[0].dtype)


def _words(key: chex.PRNGKey) -> jax.Array:
    return jax.random.bits(key, (2,), "uint32")


def _seed(words: Any) -> int:
    return int(words[0]) << 32 | int(words[1])


def _widened(leaf: Any) -> Any:
    """A copy in float64 or its own whole type, and a NumPy scalar if it has no axes."""
    leaf = np.asarray(leaf)
    return leaf.astype(float if leaf.dtype.kind == "f" else leaf.dtype)[()]


def _plain(tree: PyTree) -> PyTree:
    return jax.tree.map(_widened, tree)


def _refuse_tracing(*inputs: Any) -> None:
    if backend_for(*inputs).traced:
        raise TypeError(
            "An External simulator cannot run under jit, vmap or grad, or inside another "
            "simulator. Pass it directly, and use executor= for parallel runs."
        )


def _told(error: BaseException) -> str:
    return printable(f"{type(error).__name__}: {error}")


def _failure(what: str, call: Call, remedy: str = "") -> SimulationError:
    seed, x, theta = call
    return SimulationError(
        f"The simulator {what} at {trees.describe(x)}, with {trees.describe(theta, 'theta')} and "
        f"seed {seed}. "
        + (remedy or "To repeat the run, call it with np.random.default_rng(error.seed)."),
        x,
        theta,
        seed=seed,
    )
