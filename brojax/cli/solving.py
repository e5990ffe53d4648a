"""The numerical work of the commands, arranged so that independent compilations overlap."""

import argparse
import contextlib
import dataclasses
import itertools
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np

import brojax as bx
from brojax import problems
from brojax.cli import messages
from brojax.cli.zeros import cleared
from brojax.problems import Problem
from brojax.problems.batch import together
from brojax.problems.builtin import BuiltIn
from brojax.typing import PyTree

if TYPE_CHECKING:
    from brojax.analysis.worth import Information
    from brojax.solve.batch import Batch, Minima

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
        """The decisions that there are, each under the title of its column."""
        every = {"recommended": self.best, ON_AVERAGE: self.mean, "plug-in": self.plug_in}
        return {title: decision for title, decision in every.items() if decision}


class Worth(NamedTuple):
    """What `brojax worth` found. `data` is None if the problem cannot imagine any."""

    information: "Information"
    sizes: Sequence[int]
    data: bx.Estimate | None


def posed(problem: Problem, risk: bx.Risk) -> Problem:
    """The problem with the simulator that suits the risk."""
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
        belief: bx.Posterior, risk: bx.Risk, progress: bool | None, budget: int | None = budget
    ) -> bx.Result:
        settings = problem.simulate, problem.start, belief, risk, problem.constraint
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
        bx.evaluate(score_key, problem.simulate, x, centre, bx.Mean(), budget=budget)
        for x in (result.x, mean.x)
    ]
    return found._replace(mean=scored(mean), means=means)


def _shows_mean(problem: Problem, risk: bx.Risk) -> bool:
    return isinstance(problem, BuiltIn) and problem.shows_mean and not isinstance(risk, bx.Mean)


def solve_each(
    named: Iterable[tuple[str, Problem]],
    risk: bx.Risk,
    seed: int,
    budget: int | None,
    batched: bool,
) -> Iterator[tuple[str, Solution | ValueError]]:
    """Solve groups in turn, or if they are `batched`, many at a time on small samples."""
    named = ((name, posed(problem, risk)) for name, problem in named)
    batches: Iterator[tuple[dict[str, Problem], Batch | None]]
    if batched:
        batches = together(jax.random.key(seed), named, budget)
    else:
        batches = (({name: problem}, None) for name, problem in named)
    for members, batch in batches:
        solutions: Sequence[Solution | None] = [None] * len(members)
        if batch is not None:
            with_mean = _shows_mean(next(iter(members.values())), risk)
            with contextlib.suppress(ValueError):  # A full solve will say whose fault it is.
                solutions = _solve_batch(batch, risk, with_mean)
        for (name, problem), found in zip(members.items(), solutions, strict=True):
            overlap = isinstance(problem, BuiltIn)
            try:
                with _stoppable():
                    found = found or solve(problem, risk, seed, budget, overlap)
                yield name, found._replace(posterior=None)
            except ValueError as error:
                yield name, error


def _solve_batch(batch: "Batch", risk: bx.Risk, with_mean: bool) -> list[Solution | None]:
    """Each problem's solution, or None for a user's problem whose search did not end."""

    def estimates(scored: bx.Risk, minima: "Minima") -> list[bx.Estimate]:
        found = batch.estimate(scored, minima.x)
        rows = zip(found.value, found.low, found.high, strict=True)
        return [bx.Estimate(value, low, high, 0) for value, low, high in rows]

    def decisions(minimized: bx.Risk | None, minima: "Minima") -> list[Decision]:
        errors = batch.error(minimized, minima.x)
        results = (
            bx.Result(
                x=batch.decision(x),
                error=batch.decision(error),
                draws_error=batch.decision(0 * x),
                tail_draws=np.inf,
                status=bx.Status.CONVERGED if settled else bx.Status.OUT_OF_BUDGET,
                simulations=minima.spent,
                steps=0,
                path=None,
                switched=False,
            )
            for x, error, settled in zip(minima.x, errors, minima.settled, strict=True)
        )
        return list(map(Decision, results, estimates(risk, minima)))

    plug_in = batch.plug_in()
    best = batch.minimize(risk, plug_in.x)
    pairs = zip(decisions(risk, best), decisions(None, plug_in), strict=True)
    solutions = [Solution(None, risk, ours, theirs) for ours, theirs in pairs]
    if with_mean:
        mean = batch.minimize(bx.Mean(), plug_in.x)
        means = zip(estimates(bx.Mean(), best), estimates(bx.Mean(), mean), strict=True)
        rows = zip(solutions, decisions(bx.Mean(), mean), means, strict=True)
        solutions = [found._replace(mean=decision, means=pair) for found, decision, pair in rows]
    usable = batch.tuned | (best.settled & plug_in.settled)
    return [found if usable[row] else None for row, found in enumerate(solutions)]


def backtest(
    make: Callable[..., Problem], rows: object, args: argparse.Namespace
) -> problems.Backtest:
    """Run a backtest with the flags as its settings."""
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
    xs = [result.x for result in results]
    if all(x is result.x for x, result in zip(xs, found.results, strict=True)):
        return dataclasses.replace(found, results=results)

    def score(risk: bx.Risk, x: PyTree, baseline: PyTree = None) -> bx.Estimate:
        runs = 2 * budget if budget and baseline is not None else budget
        settings = problem.simulate, x, posterior, risk
        return bx.evaluate(score_key, *settings, budget=runs, baseline=baseline)

    def changes(risk: bx.Risk) -> tuple[bx.Estimate | None, ...]:
        return None, *(score(risk, x, before) for before, x in itertools.pairwise(xs))

    # A decision was set to zero, so its scores must be those of zero.
    return dataclasses.replace(
        found,
        results=results,
        mean=tuple(score(bx.Mean(), x) for x in xs),
        tail=tuple(score(found.tail_risk, x) for x in xs),
        mean_change=changes(bx.Mean()),
        tail_change=changes(found.tail_risk),
    )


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
            data = bx.value_of_data(
                *settings,
                sizes=sizes,
                budget=budget,
                observe=problem.observe,
                imagine=problem.imagine,
            )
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
