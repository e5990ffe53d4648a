"""Driving the compiled loop from Python: progress, Ctrl-C and checkpoints between its chunks."""

import os
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from brojax import storage
from brojax.results import Result, Status
from brojax.solver import loop
from brojax.solver.problem import Problem

_CHUNK_SECONDS = 0.25
_SAVE_SECONDS = 2.0


class Driver:
    """Runs a solve's phases, and always holds its latest whole state."""

    def __init__(
        self, state: loop.State, traced: bool, progress: bool | None, total: int | None
    ) -> None:
        self.state, self.traced, self.total = state, traced, total
        self.progress = (
            sys.stderr.isatty() or "ipykernel" in sys.modules if progress is None else progress
        )
        self.path: Path | None = None
        self.settings, self.saved_at, self.spans_hosts = "", -np.inf, False

    def resume(self, path: str | os.PathLike[str], settings: str) -> None:
        """Save to `path` from now on, and continue from it if it exists."""
        fresh, structure = jax.tree.flatten(self.state)
        layout = [f"{leaf.dtype}{leaf.shape}" for leaf in fresh]
        self.path, self.settings = Path(path), f"{settings} {layout}"
        if self.path.exists():
            saved = storage.load_checkpoint(self.path, self.settings)
            self.state = jax.tree.unflatten(structure, map(_restored, saved, fresh))

    def run(self, problem: Problem, limit: Any, stop_early: bool) -> None:
        """Advance until the loop can go no further within `limit` simulations."""
        if self.traced:
            self.state, _ = loop.advance(problem, self.state, limit, stop_early, 2**30)
            return
        rounds, running = 1, True
        display = {"unit": " runs", "unit_scale": True, "leave": False, "delay": 0.5}
        done = int(self.state.walker.simulations)
        with tqdm(
            None, "Solving", self.total, initial=done, disable=not self.progress, **display
        ) as bar:
            while running:
                began = time.monotonic()
                state, more = loop.advance(problem, self.state, limit, stop_early, rounds)
                running = bool(more)
                self._keep(state)
                quick = time.monotonic() - began < _CHUNK_SECONDS
                if not self.spans_hosts:  # Hosts must agree on chunks, and their clocks do not.
                    rounds = 2 * rounds if quick else max(rounds // 2, 1)
                bar.update(int(state.walker.simulations) - bar.n)
                if time.monotonic() - self.saved_at > _SAVE_SECONDS:
                    self.save(problem)

    def _keep(self, state: loop.State) -> None:
        """Take the state off the mesh, so that every chunk runs the program of the first."""
        x = state.walker.x
        self.spans_hosts = not x.is_fully_addressable
        if x.sharding != self.state.walker.x.sharding:
            state = jax.tree.map(lambda leaf: _restored(np.asarray(_raw(leaf)), leaf), state)
        self.state = state

    def save(self, problem: Problem) -> None:
        """Write the checkpoint, if there is one."""
        if self.path is not None and not (self.spans_hosts and jax.process_index()):
            leaves = [_raw(leaf) for leaf in jax.tree.leaves(self.state)]
            storage.save_checkpoint(self.path, self.settings, self.result(problem), leaves)
            self.saved_at = time.monotonic()

    def result(self, problem: Problem) -> Result:
        """The result so far: outside `jit`, with plain numbers and a trimmed path."""
        result = loop.finish(problem, self.state)
        if self.traced:
            return result
        length = loop.path_length(problem, int(result.steps))
        return result._replace(
            status=Status(int(result.status)),
            simulations=int(result.simulations),
            steps=int(result.steps),
            tail_draws=float(result.tail_draws),
            switched=bool(result.switched),
            path=jax.tree.map(lambda leaf: np.asarray(leaf)[:length].copy(), result.path),
        )


def _raw(leaf: jax.Array) -> jax.Array:
    """Some optimizers carry a random key, which NumPy cannot hold."""
    return jax.random.key_data(leaf) if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf


def _restored(saved: np.ndarray, like: jax.Array) -> jax.Array:
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(jnp.asarray(saved), impl=jax.random.key_impl(like))
    return jnp.asarray(saved)
