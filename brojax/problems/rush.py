"""A queue whose rate of arrivals changes through the day.

The record's own arrivals stand for the course of that rate, so a rush of any shape needs no
fitting. They are replayed once at each of many loads, which gives the mean time in the system as a
curve. θ holds the mean gap, which speeds up or slows down the whole day, and the mean service time.
"""

from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from brojax.records import patterns

_LOADS = np.log([1e-3, 4.0])  # The ends of the curve. Beyond them it runs straight on.
TESTS = 3  # A queue has one other test, so this one takes the level of three.
_REPLAYS = 64  # Loads that the record is replayed at. Each takes a pass over it.
_POINTS = 256  # Of the curve, which is interpolated between the replays.
_STRETCH = 32  # Customers enough to show a rate to within a fifth.


def sojourns(gaps: np.ndarray, services: np.ndarray) -> np.ndarray:
    """Each customer's time in the system, from an empty start. A gap precedes its customer."""
    return _waits(np.cumsum(services) - services, np.cumsum(gaps)) + services


def _waits(work: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """Lindley's recursion in closed form, from the work before each arrival and its time."""
    excess = work - clock
    return excess - np.minimum.accumulate(excess)


class Rush(NamedTuple):
    """What a record with a rush shows.

    Attributes:
        curve: The log of the mean time in the system, in mean services, at even log loads.
        errors: The standard errors of the log mean gap in the rush, and of the log mean service.
        peak: The customer at the middle of the busiest stretch.
        factor: How many times the mean rate that stretch has.
    """

    curve: np.ndarray
    errors: np.ndarray
    peak: int
    factor: float

    @classmethod
    def find(cls, gaps: np.ndarray, services: np.ndarray, server_cost: float) -> Self | None:
        """None unless the gaps come in spells, and their order changes the least cost."""
        if patterns.spells(gaps) >= TESTS * patterns.LEVEL:
            return None
        count, spread = len(services), services.std() / services.mean()
        gaps, services = gaps / gaps.mean(), np.resize(services, len(gaps))
        services = services / (services.mean() or 1)
        # Waits change fastest at high loads, so most replays go there.
        logs = _LOADS[1] - np.ptp(_LOADS) * np.linspace(1, 0, _REPLAYS) ** 1.5
        work, loads = np.cumsum(services) - services, np.exp(logs)

        def curve(gaps: np.ndarray, loads: np.ndarray) -> np.ndarray:
            clock = np.cumsum(gaps)
            return np.array([1 + _waits(work, clock / load).mean() for load in loads])

        times, some = curve(gaps, loads), np.flatnonzero(loads <= 1)[::2]
        steady = curve(np.random.default_rng(0).permutation(gaps), loads[some])
        least = [np.min(loads[some] * t + server_cost / loads[some]) for t in (times[some], steady)]
        if least[0] < (1 + patterns.MATERIAL) * least[1]:
            return None
        size, clock = min(int(np.sqrt(len(gaps))), _STRETCH), np.append(0, gaps.cumsum())
        local = (clock[size:] - clock[:-size]) / size
        rush = gaps[size // 2 :][: len(local)][local <= (1 + local.min()) / 2]
        scatter = np.sqrt(np.sum(np.diff(rush) ** 2) / 2) / (rush.sum() or 1)
        errors = np.hypot([scatter, spread / count**0.5], [1 / len(rush), 1 / count])
        smooth = np.interp(np.linspace(_LOADS[0], _LOADS[1], _POINTS), logs, np.log(times))
        factor = 1 / max(np.quantile(local, 0.1), 1e-3)
        return cls(smooth, errors, int(local.argmin()) + size // 2, float(factor))

    def theta(self, means: np.ndarray, normals: np.ndarray) -> dict[str, np.ndarray]:
        """Draws of θ, from pairs of standard normal draws on a last axis."""
        values = means * np.exp(self.errors * normals)
        return {"gap": values[..., 0], "service": values[..., 1]}


def simulate(
    curve: jax.Array,
    server_cost: float,
    key: chex.PRNGKey,
    rate: jax.Array,
    theta: dict[str, jax.Array],
) -> jax.Array:
    """The mean number of customers present, plus `server_cost` times the speed-up over today."""
    load = 1 / (rate * theta["gap"])
    place = (jnp.log(load) - _LOADS[0]) / np.ptp(_LOADS) * (_POINTS - 1)
    below = jnp.clip(jax.lax.stop_gradient(place), 0, _POINTS - 2).astype(int)
    first, second = jnp.asarray(curve)[below], jnp.asarray(curve)[below + 1]
    present = load * jnp.exp(first + (place - below) * (second - first))
    return present + server_cost * rate * theta["service"]


def another_record(
    curve: jax.Array,
    server_cost: float,
    gap_error: float,
    key: chex.PRNGKey,
    rate: jax.Array,
    theta: dict[str, jax.Array],
) -> jax.Array:
    """The cost of `simulate`, with the luck of a further record of this length."""
    gap = theta["gap"] * jnp.exp(gap_error * jax.random.normal(key))
    return simulate(curve, server_cost, key, rate, theta | {"gap": gap})
