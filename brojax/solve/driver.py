"""The loop that joins a search to a measure, with progress, Ctrl-C and checkpoints around it."""

import time
from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from tqdm import tqdm

from brojax.base.arrays import Array, Backend, Bool
from brojax.base.jaxprs import is_key
from brojax.base.status import Status
from brojax.base.trees import PyTree
from brojax.search.protocol import Progress, Search
from brojax.simulation.external import CallLog
from brojax.simulation.kernel import Fault, Kernel
from brojax.solve import storage
from brojax.solve.checkpoint import Checkpoint
from brojax.solve.results import Result

_SAVE_SECONDS = 2.0  # Between checkpoints. Writing one takes a small share of that.
T = TypeVar("T")
Carry = tuple[PyTree, PyTree]  # A search's state, and its measure's.
Check = Callable[[Progress], Progress]


class Measuring(Protocol):
    """What answers a search's requests: one of the measures in `estimation`."""

    kernel: Kernel

    def __call__(self, state: PyTree, request: PyTree, /) -> tuple[PyTree, PyTree]:
        """Its next state, and the measurement."""


def drive(
    xp: Backend,
    search: Search,
    measure: Measuring,
    carry: Carry,
    paused: Callable[[PyTree], Bool] = lambda state: np.False_,
    watch: Callable[[Carry], None] = lambda carry: None,
) -> Carry:
    """Ask, measure and tell, until the search ends or is paused. `watch` sees each new state."""

    def more(carry: Carry) -> Bool:
        return search.running(carry[0]) & ~paused(carry[0])

    def turn(carry: Carry) -> Carry:
        request = search.ask(carry[0])
        # Under `vmap` a member that has ended still takes this turn, and must cost nothing.
        active = request.active & more(carry) if xp.traced else request.active
        sample, measured = measure(carry[1], request._replace(active=active))
        carry = search.tell(carry[0], measured), sample
        watch(carry)
        return carry

    return xp.loop(more, turn, carry)


def in_turn(xp: Backend, work: Callable[[], T]) -> T:
    """Do some work, which on a CPU `vmap` gives to one member after another.

    In step with each other, all members take every branch that any takes. Only an accelerator has
    the idle lanes to make that pay.
    """
    if not xp.traced or jax.default_backend() != "cpu":
        return work()
    traced, shape = jax.make_jaxpr(work, return_shape=True)()

    def run(*constants: Array) -> list[Array]:
        return core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr, constants))()

    # Members that call out, or talk to each other over a named axis, must stay in step.
    each = run if traced.effects else jax.custom_batching.sequential_vmap(run)
    return jax.tree.unflatten(jax.tree.structure(shape), each(*traced.consts))


class Driver:
    """Runs a solve's searches in turn, and outside a trace always knows where the solve stands.

    A checkpoint holds the outcome of each search that has ended, and the state of the one under
    way. A solve that resumes starts from the top, and those searches give their outcomes at once.
    For an `External` it holds the calls instead, and the searches run again on those.

    Attributes:
        progress: As it stood after the last completed measurement.
        fault: The latest run that was not finite.
    """

    def __init__(
        self,
        xp: Backend,
        progress: Progress,
        report: Callable[[Progress], Result],
        bar: tqdm,
        checkpoint: Checkpoint | None,
        log: CallLog | None = None,
    ) -> None:
        self.xp, self.progress, self.report, self.bar = xp, progress, report, bar
        self.checkpoint, self.saved_at = checkpoint, -np.inf
        self.fault: Fault | None = None
        self.outcomes: list[PyTree] = []
        self.current: tuple[int, Carry | None] = 0, None  # The number of a search, and its carry.
        self.replay: list[list[Array]] = []  # Stored outcomes that are still to be given.
        self.resumed: list[Array] = []  # The stored carry of the search after those.
        self.log = log
        if checkpoint and checkpoint.path.exists():
            stored = storage.load_checkpoint(*checkpoint[:3])
            if log:
                log.restore(*stored)
            else:
                *self.replay, self.resumed = stored
        if log:
            log.watch = self._show

    def _show(self) -> None:
        self.bar.update(int(self.log.calls if self.log else self.progress.simulations) - self.bar.n)
        if time.monotonic() - self.saved_at > _SAVE_SECONDS:
            self.save()

    def run(
        self,
        search: Search,
        measure: Measuring,
        carry: Carry,
        outcome: Callable[[PyTree], PyTree] = lambda state: state.progress,
        shown: Callable[[PyTree], Progress] = lambda state: state.progress,
        check: Check | None = None,
    ) -> PyTree:
        """The `outcome` of a search's last state.

        Args:
            shown: The solve as a whole, given the search's state.
            check: Is applied once, as soon as the search is near its answer or has ended.
        """
        xp, number = self.xp, len(self.outcomes)
        if self.replay:
            self.outcomes.append(_restored(self.replay.pop(0), outcome(carry[0])))
            return self.outcomes[-1]
        if self.resumed:
            carry, self.resumed = _restored(self.resumed, carry), []

        def watch(carry: Carry) -> None:
            if xp.traced:
                return
            self.progress, self.current = shown(carry[0]), (number, carry)
            self.fault = measure.kernel.fault
            self._show()

        def due(state: PyTree) -> Bool:
            return ~state.progress.checked & state.progress.near if check else np.False_

        def leg(carry: Carry) -> Carry:
            state, sample = drive(xp, search, measure, carry, due, watch)
            if check is not None:
                state = state._replace(
                    progress=xp.when(~state.progress.checked, check, state.progress)
                )
            return state, sample

        if check is None:
            carry = leg(carry)
        else:  # A loop, so that a trace holds the search once.
            carry = xp.loop(lambda c: search.running(c[0]) | ~c[0].progress.checked, leg, carry)
        if not xp.traced:
            self.outcomes.append(outcome(carry[0]))
        return outcome(carry[0])

    def save(self) -> None:
        """Write the checkpoint, if there is one. A fault is left to be found again."""
        file = self.checkpoint
        if not (file and file.writes) or self.replay:
            return
        if self.log:
            state: PyTree = self.log.stored()
        elif self.progress.status != Status.NOT_FINITE:
            number, carry = self.current
            under_way = self.resumed or _stored(carry if number == len(self.outcomes) else None)
            state = [*map(_stored, self.outcomes), under_way]
        else:
            return
        storage.save_checkpoint(*file[:3], self.report(self.progress), state)
        self.saved_at = time.monotonic()


def _stored(tree: PyTree) -> list[Array]:
    """Some optimizers carry a random key, which NumPy cannot hold."""
    return [jax.random.key_data(v) if is_key(v) else np.asarray(v) for v in jax.tree.leaves(tree)]


def _restored(saved: list[Array], like: PyTree) -> PyTree:
    def leaf(saved: Array, like: Array) -> Array:
        if is_key(like):
            return jax.random.wrap_key_data(jnp.asarray(saved), impl=jax.random.key_impl(like))
        return np.array(saved)[()]

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, map(leaf, saved, leaves))
