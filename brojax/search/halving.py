"""Choosing among many decisions on few runs, by successive halving (Karnin et al., 2013).

Each round has the same share of the runs, and passes its best on to a larger sample.
"""

from typing import NamedTuple

import numpy as np

from brojax.base.arrays import Array, Bool
from brojax.estimation.designs import Design, DesignMeasurement

_KEPT = 3  # One decision in this many goes on. That is the usual choice (Li et al., 2018).


class State(NamedTuple):
    """`order` lists the decisions, best first, and the first `alive` are still measured."""

    order: Array
    alive: int
    spent: int
    sound: Array  # Whether each has always been finite.


class Halving:
    """Ranks points by how far they break the limits, and then by their risk.

    Args:
        fewest: The runs of the smallest sample.
        cost: The simulations in a run.
        allowance: The most simulations. It must pay for the smallest sample at every point.
        exact: Whether one round tells all.
    """

    def __init__(self, points: Array, fewest: int, cost: int, allowance: int, exact: bool) -> None:
        self.points, self.fewest, self.cost = points, fewest, cost
        self.allowance, self.exact = allowance, exact

    def init(self) -> State:
        return State(
            np.arange(len(self.points)), len(self.points), 0, np.ones(len(self.points), bool)
        )

    def running(self, state: State) -> Bool:
        return np.bool_(state.alive > 1 and self._left(state) >= self.fewest)

    def ask(self, state: State) -> Design:
        rounds = max(int(np.ceil(np.log(state.alive) / np.log(_KEPT))), 1)
        runs = self.fewest if self.exact else max(self._left(state) // rounds, self.fewest)
        return Design(self.points[state.order[: state.alive]], runs)

    def tell(self, state: State, measured: DesignMeasurement) -> State:
        values, entered = measured.table[..., 0], state.order[: state.alive]
        sound = np.all(np.isfinite(values), axis=1)
        over = np.where(sound[:, None], np.maximum(values[:, 1:], 0), 0)
        breach = np.where(
            sound, (over / np.maximum(over.max(0), np.finfo(float).tiny)).sum(1), np.inf
        )
        order = np.append(entered[np.lexsort((values[:, 0], breach))], state.order[state.alive :])
        alive = 1 if self.exact else min(-(-state.alive // _KEPT), sound.sum())
        marks = state.sound & ~np.isin(np.arange(len(order)), entered[~sound])
        return State(order, alive, state.spent + measured.simulations, marks)

    def _left(self, state: State) -> int:
        """The runs for each decision that is alive."""
        return (self.allowance - state.spent) // (self.cost * state.alive)
