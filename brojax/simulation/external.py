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
from typing import NoReturn, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np

from brojax.base import labels, trees
from brojax.base.arrays import Array, backend_for
from brojax.base.text import printable
from brojax.base.trees import Node, PyTree, static
from brojax.simulation.calls import Call, Caller, failure, widened

T = TypeVar("T")

BUDGET = 10_000  # Calls for a solve, when no budget is given. That is a minute at 6 ms each.
CHEAP = 2_000  # And for an estimate.
_NAME = 16  # Bytes in the hash that names a call, so that no two will have the same.
_SHOWN = 80  # Characters of a wrong result that a message quotes.
# A compiled program finds its log by number, since it cannot take an object as an input.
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
        self,
        function: Callable[..., PyTree],
        *,
        executor: concurrent.futures.Executor | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"External needs a function, not {type(function).__name__}.")
        if executor is not None and not isinstance(executor, concurrent.futures.Executor):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor() or "
                f"a Dask client's get_executor(): got {type(executor).__name__}."
            )
        self.function, self.executor = function, executor

    def __call__(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> PyTree:
        """One run, on a seed drawn from `key`."""
        _refuse_tracing(key, x, theta)
        x, theta = widened(labels.aligned(labels.adopt((x, theta))))
        return self.function(np.random.default_rng(_seed(_words(trees.as_key(key)))), x, theta)

    def __repr__(self) -> str:
        return f"External({printable(getattr(self.function, '__name__', 'function'))})"


class CallLog:
    """The calls of one `External` during one solve or evaluation.

    Attributes:
        shapes: The shape of each output that is wanted.
        rows: Those outputs, raveled and joined, for each call that was made, by its hash.
        wanted: The calls that a program has looked up in vain, by their hash.
        first: The outputs of a call that was made to learn those shapes, if there was one.
        fault: The latest request's first call that gave a NaN or an infinity.
        watch: Is called after each result.
    """

    def __init__(self, external: External, names: Iterable[str], x: PyTree, theta: PyTree) -> None:
        _refuse_tracing(x, theta)
        self.caller = Caller(external.function, external.executor)
        self.number = next(_NUMBERS) % 2**31  # It must fit an int32.
        self.structure: PyTree = jax.tree.structure(jax.eval_shape(labels.aligned, (x, theta)))
        self.shapes: dict[str, tuple[int, ...]] = dict.fromkeys(names, ())
        self.rows: dict[bytes, np.ndarray] = {}
        self.wanted: dict[bytes, Call] = {}
        self.fault: Call | None = None
        self.first = np.zeros(0)
        self.watch: Callable[[], None] = lambda: None
        _LOGS[self.number] = self

    @property
    def calls(self) -> int:
        """How many calls were made."""
        return len(self.rows) + bool(self.first.size)

    def learn(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> None:
        """Make one call, to learn the outputs' shapes."""
        x, theta = widened(labels.aligned((x, theta)))
        call = _seed(_words(key)), x, theta

        def keep(_: int, result: PyTree) -> None:
            named: PyTree = result if isinstance(result, Mapping) else {}
            for name in self.shapes:
                self.shapes[name] = () if name == "cost" else np.shape(named.get(name))
            self.first = self._row(result, call)

        self.caller.make([call], keep)

    def simulator(self) -> "Lookup":
        """What JAX runs in the function's place. It keeps this log alive."""
        return Lookup(np.int32(self.number), tuple(self.shapes.items()))._replace(_log=self)

    def look_up(self, words: np.ndarray, *leaves: np.ndarray) -> np.ndarray:
        """A row of outputs for each run. Those not yet made get zeros, and are noted."""
        batch, count = words.shape[:-1], math.prod(words.shape[:-1])
        parts = [part.reshape(count, *part.shape[len(batch) :]) for part in (words, *leaves)]
        inputs = np.hstack([np.array(part).reshape(count, -1).view(np.uint8) for part in parts])
        rows = np.zeros((count, sum(map(math.prod, self.shapes.values()))))
        for run, raw in enumerate(inputs):
            name = hashlib.blake2b(raw.tobytes(), digest_size=_NAME).digest()
            if name in self.rows:
                rows[run] = self.rows[name]
            elif name not in self.wanted:
                x, theta = self.structure.unflatten(widened([part[run] for part in parts[1:]]))
                self.wanted[name] = _seed(parts[0][run]), x, theta
        return rows.reshape(*batch, -1)

    def completed(self, compute: Callable[[], T]) -> T:
        """What a program gives once the calls that it needs have been made."""
        found = jax.block_until_ready(compute())
        if not self.wanted:
            return found
        names, calls = list(self.wanted), list(self.wanted.values())
        self.wanted = {}
        faults: list[Call] = []

        def keep(number: int, result: PyTree) -> None:
            self.rows[names[number]] = self._row(result, calls[number])
            if not np.isfinite(self.rows[names[number]]).all():
                faults.append(calls[number])
                self.fault = faults[0]
            self.watch()

        self.caller.make(calls, keep)
        return jax.block_until_ready(compute())

    def stored(self) -> list[np.ndarray]:
        """The hashes and rows, for a checkpoint. A call that gave a NaN is to be made again."""
        sound = {name: row for name, row in self.rows.items() if np.isfinite(row).all()}
        return [np.frombuffer(b"".join(sound), np.uint8), np.array(list(sound.values()))]

    def restore(self, names: np.ndarray, rows: np.ndarray) -> None:
        """Take in what `stored` gave."""
        self.rows.update(zip(map(bytes, names.reshape(-1, _NAME)), rows, strict=True))

    def _row(self, result: PyTree, call: Call) -> np.ndarray:
        """The wanted outputs of a call's result, checked and joined."""
        named = result if isinstance(result, Mapping) else {"cost": result}
        parts = []
        for name, shape in self.shapes.items():
            if name not in named:
                remedy = 'Return a dict of numbers, in which "cost" is the one to minimize.'
                raise failure(f"has no output {name!r}, only {list(named)},", call, remedy)
            value = np.asarray(named[name])
            if value.dtype.kind not in "biuf" or value.shape != shape:
                wanted = f"numbers of shape {shape}" if shape else "one real number"
                what = f"returned {printable(repr(named[name])[:_SHOWN])} as its {name}"
                raise failure(what, call, f"It must return {wanted} in every run.")
            parts.append(value.ravel())
        return np.concatenate(parts, dtype=float)


class Lookup(Node):
    """A simulator that reads a `CallLog`. Its number is a leaf, so logs share a compilation."""

    number: np.int32 | jax.Array
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = static()

    def __call__(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> dict[str, jax.Array]:
        ends = np.cumsum([math.prod(shape) for _, shape in self.shapes])
        row = _looked_up(int(ends[-1]), self.number, _words(key), *jax.tree.leaves((x, theta)))
        parts = zip(self.shapes, jnp.split(row, ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}


def log_of(tree: PyTree) -> CallLog | None:
    """The log of the `External` in an estimator, if it has one."""
    found = filter(_is_lookup, jax.tree.leaves(tree, _is_lookup))
    return next((_LOGS[int(lookup.number)] for lookup in found), None)


def _is_lookup(node: object) -> bool:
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
def _refuse_gradient(*_: object) -> NoReturn:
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


def _seed(words: Array) -> int:
    """A 64-bit seed for NumPy, from the two words that `_words` gives."""
    return int(words[0]) << 32 | int(words[1])


def _refuse_tracing(*inputs: PyTree) -> None:
    if backend_for(*inputs).traced:
        raise TypeError(
            "An External simulator cannot run under jit, vmap or grad, or inside another "
            "simulator. Pass it directly, and use executor= for parallel runs."
        )
