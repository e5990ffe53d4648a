"""Whether the advice would have paid: decide from each window alone, and score on what followed."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import chex
import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

import brojax as bx
from brojax.base import labels, trees
from brojax.base.progress import progress_bar
from brojax.base.text import counted, figure, table
from brojax.problems.batch import in_full, together
from brojax.problems.builtin import BuiltIn
from brojax.problems.chronology import days_of, oldest_first
from brojax.problems.problem import Problem
from brojax.typing import PyTree

if TYPE_CHECKING:
    from tqdm import tqdm

    from brojax.solve.batch import Batch

MAX_WINDOWS = 20_000


class _Way(NamedTuple):
    """A way of deciding over the posterior: the risk that it minimizes, and the one it reports."""

    minimized: bx.Risk
    reported: bx.Risk


class _Decided(NamedTuple):
    """One window's decisions, from the plug-in's on, and the risk reported for each."""

    x: list[PyTree]
    promised: list[float]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What each way of deciding would have cost. The first is the plug-in.

    Attributes:
        labels: What each way minimizes.
        window, horizon: The rows behind each decision, and those that score it.
        firsts: For each window, its first scored row, counting from 0.
        x: For each way, its decision in each window.
        realised: For each way and window, the mean cost of a scored row.
        promised: Likewise, the risk that was reported. For regret it is the CVaR of the cost.
        dates: For each window, its first and last scored days, if the rows have dates.
    """

    labels: tuple[str, ...]
    window: int
    horizon: int
    firsts: np.ndarray
    x: tuple[list[PyTree], ...]
    realised: np.ndarray
    promised: np.ndarray
    dates: np.ndarray | None = None

    @property
    def cost(self) -> np.ndarray:
        """For each way, the mean realised cost of a row."""
        return self.realised.mean(1)

    @property
    def worst(self) -> np.ndarray:
        """For each way, the mean realised cost of a row in its worst tenth of windows."""
        return np.sort(self.realised)[:, -len(self.firsts) // 10 :].mean(1)

    @property
    def exceeded(self) -> np.ndarray:
        """The share of windows that cost more than the risk reported."""
        return np.mean(self.realised > self.promised + 1e-6 * np.abs(self.promised), 1)

    @property
    def change(self) -> bx.Estimate:
        """Each way's cost less the plug-in's, with a 95% interval that allows for overlap."""
        changes = self.realised - self.realised[0]
        mean, reach = changes.mean(1), overlapping_reach(changes, self.window / self.horizon)
        return bx.Estimate(mean, mean - reach, mean + reach, 0)

    def __repr__(self) -> str:
        change = self.change
        rows = [("minimizes", "cost", "worst tenth", "risk exceeded", "less the plug-in's")]
        for way, label in enumerate(self.labels):
            value, low, high = (figure(end[way]) for end in (change.value, change.low, change.high))
            scores = figure(self.cost[way]), figure(self.worst[way]), f"{self.exceeded[way]:.0%}"
            rows.append((label, *scores, f"{value} ({low} to {high})" if way else ""))
        return "\n".join([f"Backtest of {counted(len(self.firsts), 'window')}", *table(rows)])


def overlapping_reach(series: np.ndarray, overlap: float) -> np.ndarray:
    """Half of a 95% interval for each row's mean, if each value shares data with `overlap` others.

    A series' slowest cosine waves are nearly independent, with the variance that its mean has.
    Only those over twice as long as the overlap are used. Each is scaled up by what a moving
    average over the overlap would take from it, which is the most that shared data can take.
    """
    count = series.shape[1]
    if count < 2:
        return np.full(len(series), np.nan)
    waves = np.arange(1, max(int(min(0.4 * count ** (2 / 3), count / (1 + overlap))), 1) + 1)
    cosines = np.cos(np.pi * np.outer(np.arange(count) + 0.5, waves) / count)
    sizes = series @ cosines / np.sinc(np.minimum(waves * overlap / count, 1) / 2)
    return special.stdtrit(len(waves), 0.975) * np.sqrt(2 * np.mean(sizes**2, 1)) / count


def backtest(
    key: chex.PRNGKey,
    make: Callable[[Any], Problem],
    rows: Any,
    *,
    window: int | None = None,
    horizon: int | None = None,
    alpha: float = 0.9,
    budget: int | None = None,
    progress: bool | None = None,
) -> Backtest:
    """Decide on `window` rows, score on the next `horizon`, and move on by that many, to the end.

    Each window is decided for the plug-in, the mean, and CVaR of the cost and of the regret.

    Args:
        make: From some rows, a `Problem` that has a `score`. A built-in `problem` function serves.
        rows: A `Table`, a DataFrame, an array, or anything else that has a length and slices. They
            are sorted by their dates if they have any, and otherwise must be oldest first.
        window: By default 2√n of the n rows, or a third if that is less. Longer windows overlap
            more, which widens the intervals.
        horizon: By default a quarter of the window, or what gives 100 windows if that is more.
        budget: Simulator runs for each solve.
        progress: As in `minimize`.

    >>> import numpy as np
    >>> from brojax.problems import Problem, backtest
    >>> def miss(key, x, theta):
    ...     return (x - theta) ** 2
    >>> def make(past):
    ...     return Problem(miss, 0.0, posterior=[past.mean()], score=lambda x, new: (x - new) ** 2)
    >>> print(backtest(key, make, np.arange(4.0), window=3, horizon=1).cost.round(2))
    [4. 4. 4. 4.]
    """
    key, tail = trees.as_key(key), bx.CVaR(alpha)
    if hasattr(rows, "numeric_columns") and isinstance(whole := make(rows), BuiltIn):
        rows = whole.record  # Whose rows are days, where the table's may be sales.
    rows = oldest_first(rows)
    usual = max(min(len(rows) // 3, int(2 * len(rows) ** 0.5)), 2)
    window = trees.as_count(usual if window is None else window, "window")
    usual = max(window // 4, (len(rows) - window) // 100, 1)
    horizon = trees.as_count(usual if horizon is None else horizon, "horizon")
    budget = budget and trees.as_count(budget, "budget", 1000)
    firsts = range(window, len(rows) - horizon + 1, horizon)
    if not 0 < len(firsts) <= MAX_WINDOWS:
        raise ValueError(
            f"A window of {window:,} and a horizon of {horizon:,} give {len(firsts):,} windows in "
            f"{len(rows):,} rows, where 1 to {MAX_WINDOWS:,} are needed. "
            + ("Lengthen the horizon." if firsts else "Shorten the window or the horizon.")
        )
    ways = [_Way(bx.Mean(), bx.Mean()), _Way(tail, tail), _Way(bx.Regret(tail), tail)]
    faults = []

    def problems() -> Iterator[tuple[int, Problem]]:
        for first in firsts:
            try:
                problem = make(rows[first - window : first])
            except ValueError as error:
                faults.append(error)
                continue
            if problem.score is None:
                raise ValueError(
                    "A backtest needs to know what a decision would have cost. Give the Problem "
                    "score=, a function of a decision and later rows that returns each row's cost."
                )
            yield first, problem

    decided, realised = {}, {}
    with progress_bar("Backtesting", " windows", len(firsts), progress) as bar:
        for first, problem, found in _decide(key, problems(), ways, budget, bar):
            later = rows[first : first + horizon]
            decided[first] = found
            realised[first] = [_mean_cost(problem, x, later) for x in found.x]
    if not decided:
        raise faults[0]
    if faults:
        warnings.warn(
            f"{counted(len(faults), 'window')} gave no decision. {faults[0]}", stacklevel=2
        )
    scored, days = np.array(sorted(decided)), days_of(rows)
    return Backtest(
        labels=("plug-in", *(str(way.minimized) for way in ways)),
        window=window,
        horizon=horizon,
        firsts=scored,
        x=tuple(map(list, zip(*(decided[first].x for first in scored), strict=True))),
        realised=np.array([realised[first] for first in scored]).T,
        promised=np.array([decided[first].promised for first in scored], float).T,
        dates=None if days is None else days[scored[:, None] + [0, horizon - 1]],
    )


def _decide(
    key: chex.PRNGKey,
    problems: Iterator[tuple[int, Problem]],
    ways: list[_Way],
    budget: int | None,
    bar: "tqdm",
) -> Iterator[tuple[int, Problem, _Decided]]:
    """Each window's decisions: found together where that is safe, or else in turn."""
    for members, batch in together(key, problems, budget):
        end = bar.n + len(members)
        found = [None] * len(members) if batch is None else _in_batch(batch, ways, bar)
        for (first, problem), decided in zip(members.items(), found, strict=True):
            yield first, problem, decided or _alone(key, problem, ways, budget)
            bar.update(int(bar.n < end))


def _in_batch(batch: "Batch", ways: list[_Way], bar: "tqdm") -> list[_Decided | None]:
    """None stands for a window of a user's problem whose searches did not end."""
    minima = [batch.plug_in()]
    promised = [batch.plug_in_cost(minima[0].x)]
    for way in ways:
        start = minima[min(len(minima) - 1, 1)].x  # The mean's decision, once that is found.
        minima.append(batch.minimize(way.minimized, start))
        promised.append(batch.estimate(way.reported, minima[-1].x).value)
        bar.update(batch.count // (1 + len(ways)))
    # The last search, under regret, is taken as it stands.
    settled = batch.tuned | np.all([found.settled for found in minima[:-1]], 0)
    return [
        _Decided([batch.decision(found.x[row]) for found in minima], list(risks))
        if settled[row]
        else None
        for row, risks in enumerate(np.transpose(promised))
    ]


def _alone(key: chex.PRNGKey, problem: Problem, ways: list[_Way], budget: int | None) -> _Decided:
    """By a full solve for each way."""
    cases = [(problem.best_fit(key), _Way(bx.Mean(), bx.Mean()))]
    posterior, decided = problem.infer(key), _Decided([], [])
    cases += [(posterior, way) for way in ways]
    for belief, way in cases:
        x = in_full(key, problem, belief, way.minimized, budget).x
        estimate = bx.evaluate(key, problem.simulate, x, belief, way.reported, budget=budget)
        decided.x.append(jax.device_get(x))
        decided.promised.append(estimate.value)
    return decided


def _mean_cost(problem: Problem, x: PyTree, rows: Any) -> float:
    assert problem.score is not None
    costs = np.asarray(_score_by_name(problem.score, x, rows), float)
    if costs.shape != (len(rows),) or not np.isfinite(costs).all():
        raise ValueError(
            f"score must return one finite cost for each of {counted(len(rows), 'row')}: got "
            f"shape {costs.shape}, with {np.sum(~np.isfinite(costs))} not finite."
        )
    return float(costs.mean())


def _score_by_name(score: Callable[..., ArrayLike], x: PyTree, rows: Any) -> ArrayLike:
    """Columns come in the order of x, as θ does. pandas gets a Series, which it matches by name."""
    if not (labels.is_labelled(x) and hasattr(type(rows), "iloc") and rows.ndim == 2):
        return score(x, rows)
    names = set(x.keys())
    if names <= set(rows.columns) and rows.columns.is_unique:
        in_order = iter(x.keys())
        rows = rows[[next(in_order) if name in names else name for name in rows.columns]]
    else:
        labels.check_by_position((x, labels.Labelled(None, (tuple(rows.columns),))))
    if names < set(rows.columns):  # The score picks its columns, perhaps in another order.
        with contextlib.suppress(Exception), warnings.catch_warnings(action="error"):
            return score(x.to_pandas(), rows)
    return score(x, rows)
