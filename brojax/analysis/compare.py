"""Choosing the risk: what each step of caution costs on average, and saves in the tail."""

from collections.abc import Sequence

import chex
import jax

from brojax.analysis.scoring import score
from brojax.base import trees
from brojax.base.status import Status
from brojax.base.text import rounded, table, with_error
from brojax.base.trees import Node, PyTree, static
from brojax.posteriors import PosteriorLike, as_posterior
from brojax.risks import CVaR, Mean, Risk, RiskLike, as_risk
from brojax.sets import ConstraintLike
from brojax.simulation.program import Simulator
from brojax.solve.minimize import minimize
from brojax.solve.results import Estimate, Result

_SHOWN = 4  # Coordinates that fit a line beside the scores.


class Comparison(Node):
    """Decisions from the plug-in to the most cautious. Each attribute has an entry for each.

    Attributes:
        labels: What each decision minimizes.
        results: Each one's `Result`.
        mean: Its mean cost over the posterior, an `Estimate`.
        tail: Its risk under `tail_risk`.
        mean_change: Its mean less that of the decision before; None for the first.
        tail_change: Likewise for the tail.
        tail_risk: The one CVaR that scores them all, at the largest α.
    """

    labels: tuple[str, ...] = static()
    results: tuple[Result, ...]
    mean: tuple[Estimate, ...]
    tail: tuple[Estimate, ...]
    mean_change: tuple[Estimate | None, ...]
    tail_change: tuple[Estimate | None, ...]
    tail_risk: Risk

    def __repr__(self) -> str:
        def cell(estimate: Estimate | None) -> str:
            if estimate is None:
                return ""
            return with_error(float(estimate.value), float(estimate.high - estimate.value))

        names = list(trees.coordinates(self.results[0].x))
        shown = names[:_SHOWN]
        rows = [["minimizes", *shown, "mean cost", "change", f"tail: {self.tail_risk}", "change"]]
        notes = []
        if shown != names:
            notes.append(f"Only the first {_SHOWN} of {len(names)} coordinates are shown.")
        scores = zip(self.mean, self.mean_change, self.tail, self.tail_change, strict=True)
        for label, result, estimates in zip(self.labels, self.results, scores, strict=True):
            x, error = trees.coordinates(result.x), trees.coordinates(result.error)
            rows.append([label, *(rounded(x[n], error[n]) for n in shown), *map(cell, estimates)])
            notes += [f"Warning ({label}): {warning}" for warning in result.warnings]
            if result.status == Status.OUT_OF_BUDGET:
                notes.append(f"{label}: {result.status.message}")
        return "\n".join(
            [*table(rows), "Changes are from the row above; ± is a 95% interval.", *notes]
        )


def compare(
    key: chex.PRNGKey,
    simulate: Simulator,
    x0: PyTree,
    posterior: PosteriorLike,
    constraint: ConstraintLike = None,
    *,
    alphas: Sequence[float] = (0.5, 0.7, 0.9),
    plug_in: PosteriorLike = None,
    budget: int | None = None,
    risks: Sequence[RiskLike] = (),
) -> Comparison:
    """Solve for the plug-in, the mean and CVaR at each α, and score all on the same samples.

    Args:
        plug_in: The single θ of the first row, as from `best_fit`. By default the posterior mean.
        budget: Simulator runs for each solve, and for each of a decision's two scores.
        risks: Further risks to solve for, such as `[Regret(CVaR(0.9))]`. Their rows come last.
    """
    posterior = as_posterior(posterior)
    cautious = sorted((CVaR(alpha) for alpha in alphas), key=lambda risk: risk.alpha)
    if not cautious:
        raise ValueError("alphas is empty. Give at least one level, such as (0.9,).")
    others = [as_risk(risk) for risk in risks]
    solve_key, score_key = jax.random.split(trees.as_key(key))
    cases = [(posterior.mean() if plug_in is None else plug_in, Mean()), (posterior, Mean())]
    results = tuple(
        minimize(solve_key, simulate, x0, known, risk, constraint, budget=budget)
        for known, risk in [*cases, *((posterior, risk) for risk in [*cautious, *others])]
    )
    decisions, total = [result.x for result in results], budget and budget * len(results)
    (mean, mean_change), (tail, tail_change) = (
        score(score_key, simulate, decisions, posterior, risk, total)
        for risk in (Mean(), cautious[-1])
    )
    return Comparison(
        labels=("plug-in", "Mean()", *map(str, [*cautious, *others])),
        results=results,
        mean=tuple(mean),
        tail=tuple(tail),
        mean_change=(None, *mean_change),
        tail_change=(None, *tail_change),
        tail_risk=cautious[-1],
    )
