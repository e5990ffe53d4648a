"""Decisions and risks in a problem's own words."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import SupportsFloat

import numpy as np

import brojax as bx
from brojax.base.claims import clear_change
from brojax.base.text import figure, printable, rounded
from brojax.base.trees import coordinates
from brojax.problems import Backtest, Problem
from brojax.problems.builtin import BuiltIn
from brojax.typing import PyTree

_WORLDS = "the worlds that your data leave possible"
_NAMED = 8  # The most coordinates that a sentence of advice lists.
_LISTED = 4  # The most that a cell of a table lists.


class Wording:
    """Whether a problem speaks of cost, profit or return, and how it writes amounts of them.

    Attributes:
        sign: -1 where costs are shown as profits, and otherwise 1.
        scale, mark: Amounts are shown times `scale` and followed by `mark`, such as 100 and "%".
        period: What one amount covers, such as " a day", or "".
        unit: What one observation is, in the plural.
    """

    def __init__(self, problem: Problem) -> None:
        self.labels, self.advise, self.unit = problem.labels, problem.advice, problem.unit
        self.sign, self.noun = (-1, "profit") if problem.profit else (1, "cost")
        self.period = f" {problem.period}".rstrip()
        self.scale, self.mark, self.data = 1, "", "the data"
        self._shares = isinstance(problem.constraint, bx.Simplex)
        if not isinstance(problem, BuiltIn):
            return
        if problem.profit:
            self.noun = problem.gain
        if problem.record.unit == "%":
            self.scale, self.mark = 100, "%"
        if len(problem.record) > 1 and " " not in self.unit:  # A longer unit is not one row.
            self.data += f" on {len(problem.record):,} {self.unit}"

    def named(self, x: PyTree) -> PyTree:
        """The decision with a label on each coordinate."""
        return OrderedDict(zip(self.labels, np.ravel(x), strict=True)) if self.labels else x

    def listed(self, x: PyTree) -> str:
        """The decision's first few coordinates, without their names."""
        values = np.array(list(coordinates(x).values()))
        if self._shares:  # What is left of a sum by rounding alone is nothing.
            values[np.abs(values) <= np.finfo(np.float32).eps * np.abs(values).sum()] = 0
        parts = [figure(value) for value in values]
        if len(parts) > _LISTED:
            parts[_LISTED:] = ["..."]
        return ", ".join(parts)

    def advice(self, x: PyTree) -> str:
        """The decision as a sentence."""
        if self.advise is not None:
            return printable(self.advise(x))
        parts = [f"{name} = {figure(value)}" for name, value in coordinates(self.named(x)).items()]
        rest = f" and {len(parts) - _NAMED} more" if len(parts) > _NAMED else ""
        return f"Choose {', '.join(parts[:_NAMED])}{rest}."

    def size(self, value: SupportsFloat, error: SupportsFloat | None = None) -> str:
        """An amount that has no direction, such as a saving."""
        shown = self.scale * float(value)
        digits = figure(shown) if error is None else rounded(shown, self.scale * float(error))
        return digits + self.mark

    def amount(self, cost: SupportsFloat, risk: bx.Risk | None = None) -> str:
        """A cost, or the profit that it stands for."""
        return self.size(self.sign_of(risk) * float(cost))

    def interval(self, estimate: bx.Estimate, risk: bx.Risk | None = None) -> tuple[str, str]:
        """An estimated amount, to the digits that its interval allows, and that interval."""
        sign = self.sign_of(risk)
        value, ends = sign * estimate.value, (sign * estimate.low, sign * estimate.high)
        reach = max(abs(ends[1] - ends[0]) / 2, abs(value) / 100)
        low, high = (self.size(end, reach) for end in sorted(ends))
        span = "within rounding" if low == high else f"{low} to {high}"
        return self.size(value, reach), span if np.isfinite(reach) else "unknown"

    def sign_of(self, risk: bx.Risk | None) -> int:
        """The sign that a risk is shown with. Regret is a loss, even where the rest is profit."""
        return 1 if isinstance(risk, bx.Regret) else self.sign

    def heading(self, risk: bx.Risk) -> str:
        """A few words for a risk's figure."""
        subject = ("regret" if isinstance(risk, bx.Regret) else self.noun) + self.period
        if isinstance(risk, bx.Mean):
            return f"expected {subject}"
        if isinstance(risk, bx.MeanVariance):
            return f"expected {subject}, with margin"
        if isinstance(risk, bx.VaR):
            return f"{subject}, {_percent(risk.alpha)} sure"
        return f"{subject}, worst {_tail(risk)}"

    def sentence(self, risk: bx.Risk, cost: SupportsFloat) -> str:
        """What a risk's figure means."""
        shown, expected = self.amount(cost, risk) + self.period, f"the expected {self.noun}"
        if isinstance(risk, bx.Mean):
            return f"Averaged over all {_WORLDS}, {expected} is {shown}."
        if isinstance(risk, bx.MeanVariance):
            return f"Over {_WORLDS}, {expected} with a margin for its variance is {shown}."
        if isinstance(risk, bx.VaR):
            bound = "at most" if self.sign > 0 else "at least"
            return f"In {_percent(risk.alpha)} of {_WORLDS}, {expected} is {bound} {shown}."
        if isinstance(risk, bx.Outcomes):
            return (
                f"Counting luck as well as doubt about the data, the {self.noun} in the worst "
                f"{_tail(risk)} of cases averages {shown}."
            )
        if isinstance(risk, bx.Regret):
            expected = "what you lose by not knowing which is true"
        return f"In the worst {_tail(risk)} of {_WORLDS}, {expected} averages {shown}."

    def example(self, name: str, risk: bx.Risk, cost: SupportsFloat) -> str:
        """What the figure in one entry of a table means, to explain the others."""
        return f"For {printable(name)}: {_as_clause(self.sentence(risk, cost))}"

    def face_value(self, x: PyTree, recommended: PyTree) -> str:
        """What the plug-in is, and what it says."""
        opening = f"Taken at face value (the plug-in), {self.data} say"
        if (advice := self.advice(x)) == self.advice(recommended):
            return f"{opening} the same."
        return f"{opening}: {_as_clause(advice)}"

    def on_average(self, x: PyTree, recommended: PyTree, means: Sequence[bx.Estimate]) -> str:
        """What the decision `x` of least expected cost says.

        Args:
            means: The expected costs of the recommended decision and of `x`.
        """
        if (advice := self.advice(x)) == self.advice(recommended):
            return f"That also has the greatest expected {self.noun}."
        ours, best = (self.amount(mean.value) for mean in means)
        figures = f"{best}{self.period}, against {ours}"
        if clear_change(means, (), 0, 1) >= 0:
            figures += ", which is too close to tell"
        return f"For the greatest expected {self.noun} ({figures}): {_as_clause(advice)}"

    def verdict(self, backtest: Backtest) -> str:
        """Which way of deciding did best, if the intervals can tell."""
        labels, change = backtest.labels, backtest.change
        differs = (backtest.realised != backtest.realised[0]).any(1)
        if not differs.any():
            return "Every way of deciding did the same as the plug-in."
        better, worse = clear_results(backtest)
        unclear = differs & ~better & ~worse
        candidates = next(ways for ways in (better, unclear, worse) if ways.any())
        best = int(np.where(candidates, backtest.cost, np.inf).argmin())
        label, gap = labels[best], self.size(abs(change.value[best])) + self.period
        if better[best]:
            return f"{label} beats the plug-in by {gap}. That is unlikely to be chance."
        if worse[best]:
            same = [labels[way] for way in np.flatnonzero(~differs)[1:]]
            shared = f" (as does {' and '.join(same)})" if same else ""
            return (
                f"The plug-in wins{shared}, by {gap} over {label}. That is unlikely to be chance."
            )
        if _tied(backtest)[best]:
            return f"The plug-in ties with {label}, and nothing beats it."
        side = "better" if change.value[best] < 0 else "worse"
        return f"Too close to tell: {label} did {gap} {side} than the plug-in, perhaps by chance."

    def trade(self, comparison: bx.Comparison) -> str:
        """What the most caution costs against the mean, and what it brings, if that is clear."""
        mean, cautious = 1, len(comparison.labels) - 1
        lost = clear_change(comparison.mean, comparison.mean_change, mean, cautious)
        won = -clear_change(comparison.tail, comparison.tail_change, mean, cautious)
        if lost <= 0 and won <= 0:
            return "Caution has no clear cost here, and no clear gain."
        cost, gain = "has no clear cost", "has no clear gain"
        if lost > 0:
            cost = f"costs {self.size(lost)}{self.period}"
        if won > 0:
            gain = f"{'saves' if self.sign > 0 else 'gains'} {self.size(won)}"
        worst = f"in the worst {_tail(comparison.tail_risk)} of cases"
        return f"The most caution {cost} on average, and {gain} {worst}."


def clear_results(backtest: Backtest) -> tuple[np.ndarray, np.ndarray]:
    """Which ways of deciding did better than the plug-in beyond chance, and which did worse."""
    change, untied = backtest.change, ~_tied(backtest)
    return untied & (change.high < 0), untied & (change.low > 0)


def level_of(risk: bx.Risk) -> float | None:
    """The α of a VaR or a CVaR, also inside `Regret` or `Outcomes`."""
    inner = risk.risk if isinstance(risk, bx.Regret | bx.Outcomes) else risk
    return getattr(inner, "alpha", None)


def _tied(backtest: Backtest) -> np.ndarray:
    """Which ways cost the same as the plug-in in all, up to rounding."""
    return np.abs(backtest.change.value) <= 1e-9 * np.abs(backtest.realised).max()


def _tail(risk: bx.Risk) -> str:
    return _percent(1 - (level_of(risk) or 0))


def _percent(share: SupportsFloat) -> str:
    return f"{100 * float(share):.4g}%"


def _as_clause(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:]
