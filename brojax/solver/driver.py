"""Running a method to its end, with progress, Ctrl-C and checkpoints between its pieces."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from brojax import storage, trees
from brojax.results import Doubt, Result, Status
from brojax.rewrites.jaxprs import is_key
from brojax.solver.task import RUNNING, Method, State

_SAVE_SECONDS = 2.0


def progress_bar(
    task: str, unit: str, total: int | None, wanted: bool | None, done: int = 0
) -> Any:
    """Unless it is wanted or unwanted, it shows in terminals and notebooks."""
    shown = sys.stderr.isatty() or "ipykernel" in sys.modules if wanted is None else wanted
    runs = unit == " runs"  # Which are many, and often over too soon to be worth showing.
    display = {"unit": unit, "unit_scale": runs, "leave": False, "delay": 0.5 * runs}
    return tqdm(None, task, total, initial=done, disable=not shown, **display)


class Driver:
    """Always holds a solve's latest whole state."""

    def __init__(
        self, method: Method, state: State, progress: bool | None, total: int | None
    ) -> None:
        self.method, self.xp, self.state, self.total = method, method.xp, state, total
        self.progress = progress
        self.path: Path | None = None
        self.settings, self.saved_at = "", -np.inf

    def resume(self, path: str | os.PathLike[str], settings: str, witness: np.ndarray) -> None:
        """Save to `path` from now on, and continue from it if it exists."""
        fresh, structure = jax.tree.flatten(self.state)
        self.path, self.settings = Path(path), f"{settings} {[np.shape(leaf) for leaf in fresh]}"
        self.witness = witness
        if self.path.exists():
            saved = storage.load_checkpoint(self.path, self.settings, witness)
            self.state = jax.tree.unflatten(structure, map(_restored, saved, fresh))

    def run(self, more: Callable[[State], Any], advance: Callable[[State], State]) -> None:
        """Advance while `more` holds."""
        if self.xp.traced:
            self.state = self.xp.loop(more, advance, self.state)
            return
        done = int(self.state.simulations)
        with progress_bar("Solving", " runs", self.total, self.progress, done) as bar:
            while more(self.state):
                self.state = advance(self.state)
                bar.update(int(self.state.simulations) - bar.n)
                if time.monotonic() - self.saved_at > _SAVE_SECONDS:
                    self.save()

    def save(self) -> None:
        """Write the checkpoint, if there is one. A fault is left to be found again."""
        elsewhere = (
            self.method.kernel.mesh is not None
            and self.method.kernel.mesh.is_multi_process
            and jax.process_index()
        )
        if self.path is not None and not elsewhere and self.state.status != Status.NOT_FINITE:
            leaves = [
                jax.random.key_data(v) if is_key(v) else v for v in jax.tree.leaves(self.state)
            ]
            storage.save_checkpoint(self.path, self.settings, self.witness, self.result(), leaves)
            self.saved_at = time.monotonic()

    def result(self) -> Result:
        """The result so far: outside `jit`, with plain numbers and a trimmed path."""
        xp, state, like = self.xp, self.state, self.method.kernel.like
        failed = (state.status == Status.NOT_FINITE) | (state.status == Status.DIVERGING)
        last = xp.minimum(-(-state.steps // self.method.stride), len(state.path) - 1)
        rows = xp.minimum(xp.arange(xp.room(last + 1, len(state.path))), last)
        status = xp.where(state.status <= RUNNING, Status.OUT_OF_BUDGET, state.status)
        unsound = (
            state.doubts & (Doubt.PROJECTION | Doubt.JUMP | Doubt.ROUNDING | Doubt.STALLED) > 0
        )
        error = xp.where(
            failed | (unsound & (state.doubts & Doubt.STALLED == 0)), np.nan, state.error
        )
        unsound |= (state.doubts & Doubt.FLAT > 0) & xp.isnan(error).all()
        result = Result(
            x=trees.unravel(like, state.x),
            error=trees.unravel(like, error),
            draws_error=trees.unravel(like, xp.where(failed, np.nan, state.draws_error)),
            tail_draws=xp.where(failed, np.nan, state.tail_draws),
            status=xp.where(unsound & (status == Status.CONVERGED), Status.UNCONFIRMED, status),
            simulations=state.simulations,
            steps=state.steps,
            path=trees.unravel(like, state.path[rows]),
            switched=state.switched,
            doubts=state.doubts,
            **self.method.report(state),
        )
        if xp.traced:
            return result
        x, error, draws_error = jax.device_put((result.x, result.error, result.draws_error))
        return result._replace(
            limits=jax.tree.map(float, result.limits),
            rival=jax.device_put(result.rival) if result.doubts & Doubt.RIVALS else None,
            x=x,
            error=error,
            draws_error=draws_error,
            status=Status(int(result.status)),
            simulations=int(result.simulations),
            steps=int(result.steps),
            tail_draws=float(result.tail_draws),
            switched=bool(result.switched),
            doubts=int(result.doubts),
        )


def _restored(saved: np.ndarray, like: Any) -> Any:
    """Some optimizers carry a random key, which NumPy cannot hold."""
    if is_key(like):
        return jax.random.wrap_key_data(jnp.asarray(saved), impl=jax.random.key_impl(like))
    return np.array(saved)[()]
