"""The numerical work of the commands, arranged so that independent compilations overlap."""

import argparse
import contextlib
import dataclasses
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

import brojax as bx
from brojax import problems
from brojax.analysis.scoring import score
from brojax.cli import messages
from brojax.cli.zeros import cleared
from brojax.problems import Problem
from brojax.problems.builtin import BuiltIn
from brojax.problems.pilot import together
from brojax.solve.batch import Batch

T = TypeVar("T")
ON_AVERAGE = "best on average"
_ONE_DRAW = 2**18  # Runs for a convex cost under one θ. It needs a tenth, and no other starts.


class Decision(NamedTuple):
    """A solve, and the risk of its decision unless it was cut short."""

    result: bx.Result
    estimate: bx.Estimate | None


class Solution(NamedTuple):
    """What `brojax solve` found. A group's does not keep its posterior.

    Attributes:
        mean: The decision of least expected cost, if the problem shows it beside a cautious one.
        means: Then, the expected costs of `best` and of `mean`.
    """

    posterior: bx.Posterior | None
    risk: bx.Risk
    best: Decision
    plug_in: Decision | None
    mean: Decision | None = None
    means: Sequence[bx.Estimate] = ()

    def decisions(self) -> dict[str, Decision]:
        """Under their titles."""
        every = {"recommended": self.best, ON_AVERAGE: self.mean, "plug-in": self.plug_in}
        return {title: own for title, own in every.items() if own}


class Worth(NamedTuple):
    """What `brojax worth` found. `data` is None if the problem cannot imagine any."""

    information: Any
    sizes: Sequence[int]
    data: bx.Estimate | None


def posed(problem: Problem, risk: bx.Risk) -> Problem:
    """With the simulator that suits the risk."""
    single = isinstance(risk, bx.Outcomes) and problem.outcome
    return dataclasses.replace(problem, simulate=single) if single else problem


def solve(
    problem: Problem, risk: bx.Risk, seed: int, budget: int | None, overlap: bool
) -> Solution:
    """Minimize the risk, and the cost under the best fit, and score both on the same samples.

    `overlap` runs the plug-in's half in a thread. That is safe only for a simulator that keeps no
    global state and calls no NumPyro primitive, since NumPyro's handlers are shared by all threads.
    """
    infer_key, solve_key, score_key = jax.random.split(jax.random.key(seed), 3)
    later = _in_background if overlap else lambda work: work

    def minimize(
        source: bx.Posterior, risk: bx.Risk, progress: bool | None, budget: int | None = budget
    ) -> bx.Result:
        settings = problem.simulate, problem.start, source, risk, problem.constraint
        result = bx.minimize(solve_key, *settings, budget=budget, progress=progress)
        if result.status == bx.Status.DIVERGING:
            raise ValueError("The search found no minimum.")
        return cleared(result, problem)

    def scored(result: bx.Result) -> Decision:
        if result.status == bx.Status.INTERRUPTED:
            return Decision(result, None)
        settings = problem.simulate, result.x, posterior, risk
        return Decision(
            result, bx.evaluate(score_key, *settings, budget=budget, constraint=problem.constraint)
        )

    messages.progress("Sampling the posterior")
    best_fit = problem.best_fit(infer_key)
    fitted = later(lambda: minimize(best_fit, bx.Mean(), False))
    posterior = problem.infer(infer_key)
    plug_in = later(lambda: scored(fitted()))
    messages.progress("Solving")
    result, rival = minimize(posterior, risk, None), None
    if result.status != bx.Status.INTERRUPTED:
        messages.progress("Comparing with the plug-in decision")
        try:
            rival = plug_in()  # Waiting first lets both scores use one compilation.
        except ValueError as error:
            warnings.warn(f"There is no plug-in decision. {error}", stacklevel=1)
    found = Solution(posterior, risk, scored(result), rival)
    if result.status == bx.Status.INTERRUPTED or not _shows_mean(problem, risk):
        return found
    # The cost is linear in θ, so its mean is the cost under θ's mean: the plug-in's program serves.
    centre = posterior.mean()
    with _stoppable():
        mean = minimize(centre, bx.Mean(), False, budget or _ONE_DRAW)
    means = [
        bx.evaluate(score_key, problem.simulate, own.x, centre, bx.Mean(), budget=budget)
        for own in (result, mean)
    ]
    return found._replace(mean=scored(mean), means=means)


def _shows_mean(problem: Problem, risk: bx.Risk) -> bool:
    return isinstance(problem, BuiltIn) and problem.shows_mean and not isinstance(risk, bx.Mean)


def solve_each(
    named: Iterable[tuple[str, Any]], risk: bx.Risk, seed: int, budget: int | None, brief: bool
) -> Iterator[tuple[str, Solution | ValueError]]:
    """Solve groups in turn, or if they are `brief`, many at a time on small samples."""
    each = ((name, posed(own, risk)) for name, own in named)
    for members, batch in (
        together(jax.random.key(seed), each, budget) if brief else ((dict([n]), None) for n in each)
    ):
        found: Sequence[Solution | None] = [None] * len(members)
        with_mean = _shows_mean(next(iter(members.values())), risk)
        with contextlib.suppress(ValueError):  # A full solve will say whose fault it is.
            found = found if batch is None else _solve_batch(batch, risk, with_mean)
        for (name, problem), own in zip(members.items(), found, strict=True):
            try:
                with _stoppable():
                    own = own or solve(problem, risk, seed, budget, isinstance(problem, BuiltIn))
                yield name, own._replace(posterior=None)
            except ValueError as error:
                yield name, error


def _solve_batch(batch: Batch, risk: bx.Risk, with_mean: bool) -> list[Solution | None]:
    """None stands for a user's problem whose search did not end."""

    def estimates(own: bx.Risk, x: np.ndarray) -> list[bx.Estimate]:
        pairs = zip(*batch.estimate(own, x), strict=True)
        return [bx.Estimate(value, value - reach, value + reach, 0) for value, reach in pairs]

    def decisions(x: np.ndarray, own: bx.Risk | None) -> Iterator[Decision]:
        spent, settled, error = batch.spent, batch.settled, batch.error(own, x)
        for n, estimate in enumerate(estimates(risk, x)):
            point, scatter, zero = map(batch.decision, (x[n], error[n], 0 * x[n]))
            status = bx.Status.CONVERGED if settled[n] else bx.Status.OUT_OF_BUDGET
            result = bx.Result(point, scatter, zero, np.inf, status, spent, 0, None, False)
            yield Decision(result, estimate)

    fitted = batch.plug_in()
    plug_ins = list(decisions(fitted, None))
    best = batch.minimize(risk, fitted)
    columns: list[Iterable[Any]] = [list(decisions(best, risk)), plug_ins]
    if with_mean:
        mean = batch.minimize(bx.Mean(), fitted)
        columns.append(list(decisions(mean, bx.Mean())))
        columns.append(zip(*(estimates(bx.Mean(), x) for x in (best, mean)), strict=True))
    return [
        Solution(None, risk, *row)
        if batch.known or all(own.result.status == bx.Status.CONVERGED for own in row[:2])
        else None
        for row in zip(*columns, strict=True)
    ]


def backtest(
    make: Callable[[Any], Problem], rows: Any, args: argparse.Namespace
) -> problems.Backtest:
    """With the flags as its settings."""
    settings = {name: getattr(args, name) for name in ("window", "horizon", "alpha", "budget")}
    with _stoppable():
        return problems.backtest(jax.random.key(args.seed), make, rows, **settings)


def compare(
    problem: Problem, alphas: Sequence[float], seed: int, budget: int | None
) -> bx.Comparison:
    """Solve for the plug-in, the mean and CVaR at each level."""
    infer_key, solve_key, score_key = jax.random.split(jax.random.key(seed), 3)
    messages.progress("Sampling the posterior")
    posterior = problem.infer(infer_key)
    settings = problem.simulate, problem.start, posterior, problem.constraint
    messages.progress("Solving")
    with _stoppable():
        plug_in = problem.best_fit(infer_key)
        found = bx.compare(solve_key, *settings, alphas=alphas, plug_in=plug_in, budget=budget)
    results = tuple(cleared(result, problem) for result in found.results)
    changes: dict[str, Any] = {"results": results}
    decisions, total = [result.x for result in results], budget and budget * len(results)
    if any(x is not result.x for x, result in zip(decisions, found.results, strict=True)):
        for name, risk in (("mean", bx.Mean()), ("tail", found.tail_risk)):
            scores, steps = score(score_key, problem.simulate, decisions, posterior, risk, total)
            changes |= {name: tuple(scores), f"{name}_change": (None, *steps)}
    return dataclasses.replace(found, **changes)


def worth(
    problem: Problem, risk: bx.Risk, sizes: Sequence[int], seed: int, budget: int | None
) -> Worth:
    """Value each input, and then further data."""
    infer_key, key, _ = jax.random.split(jax.random.key(seed), 3)
    messages.progress("Sampling the posterior")
    posterior, data = problem.infer(infer_key), None
    with _stoppable():
        messages.progress("Valuing the inputs")
        settings = key, problem.simulate, problem.start, posterior, risk, problem.constraint
        information = bx.value_of_information(*settings, groups=problem.inputs, budget=budget)
        if problem.observe or problem.imagine:
            messages.progress("Valuing further data")
            ways: dict[str, Any] = {"observe": problem.observe, "imagine": problem.imagine}
            data = bx.value_of_data(*settings, sizes=sizes, budget=budget, **ways)
    return Worth(information, sizes, data)


@contextlib.contextmanager
def _stoppable() -> Iterator[None]:
    """`minimize` absorbs Ctrl-C and warns, after which its caller would go on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", bx.Status.INTERRUPTED.message)
        try:
            yield
        except UserWarning:
            raise KeyboardInterrupt from None


def _in_background(work: Callable[[], T]) -> Callable[[], T]:
    """Start `work` in a thread that, unlike an executor's, does not hold up Ctrl-C."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future.result
