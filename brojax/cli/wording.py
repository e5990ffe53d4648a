"""Decisions and risks in a problem's own terms."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import numpy as np

import brojax as bx
from brojax.base.text import figure, printable, rounded
from brojax.base.trees import coordinates
from brojax.problems import Problem
from brojax.problems.builtin import BuiltIn

_WORLDS = "the worlds that your data leave possible"


class Terms:
    """Whether a problem speaks of cost, profit or return, and how it writes amounts of them."""

    def __init__(self, problem: Problem) -> None:
        built_in = problem if isinstance(problem, BuiltIn) else None
        self.labels, self.advise, self.unit = problem.labels, problem.advice, problem.unit
        self.noun = (built_in.gain if built_in else "profit") if problem.profit else "cost"
        self.sign, self.period = -1 if problem.profit else 1, f" {problem.period}".rstrip()
        self.scale, self.mark = (100, "%") if built_in and built_in.record.unit == "%" else (1, "")
        rows = len(built_in.record) if built_in and " " not in self.unit else 0
        self.data = "the data" + f" on {rows:,} {self.unit}" * (rows > 1)

    def named(self, x: Any) -> Any:
        """The decision with a label on each coordinate."""
        return OrderedDict(zip(self.labels, np.ravel(x), strict=True)) if self.labels else x

    def brief(self, x: Any, most: int = 4) -> str:
        """Its coordinates, without their names."""
        values = list(coordinates(x).values())
        return ", ".join(map(figure, values[:most])) + ", ..." * (len(values) > most)

    def advice(self, x: Any) -> str:
        """The decision as a sentence."""
        if self.advise is not None:
            return printable(self.advise(x))
        parts = [f"{name} = {figure(value)}" for name, value in coordinates(self.named(x)).items()]
        return f"Choose {', '.join(parts[:8])}{f' and {len(parts) - 8} more' * (len(parts) > 8)}."

    def size(self, value: Any, error: Any = None) -> str:
        """An amount that has no direction, such as a saving."""
        value = self.scale * float(value)
        return (
            figure(value) if error is None else rounded(value, self.scale * float(error))
        ) + self.mark

    def amount(self, cost: Any, risk: Any = None) -> str:
        """A cost, or the profit that it stands for."""
        return self.size(self.side(risk) * cost)

    def interval(self, estimate: bx.Estimate, risk: Any = None) -> tuple[str, str]:
        """The same to the digits that its interval allows, and that interval."""
        value, *ends = (self.side(risk) * v for v in (estimate.value, estimate.low, estimate.high))
        reach = max(abs(ends[1] - ends[0]) / 2, abs(value) / 100)
        low, high = (self.size(end, reach) for end in sorted(ends))
        span = "within rounding" if low == high else f"{low} to {high}"
        return self.size(value, reach), span if np.isfinite(reach) else "unknown"

    def side(self, risk: Any) -> int:
        """Regret is a loss, even where the rest is profit."""
        return 1 if isinstance(risk, bx.Regret) else self.sign

    def heading(self, risk: Any) -> str:
        """A few words for a risk's figure."""
        noun = "regret" if isinstance(risk, bx.Regret) else self.noun
        if isinstance(risk, bx.Mean | bx.MeanVariance):
            return f"expected {noun}{self.period}" + ", with margin" * (type(risk) is not bx.Mean)
        share = "{} sure" if isinstance(risk, bx.VaR) else "worst {}"
        level = _percent(risk.alpha) if isinstance(risk, bx.VaR) else _tail(risk)
        return f"{noun}{self.period}, {share.format(level)}"

    def sentence(self, risk: Any, cost: Any) -> str:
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

    def example(self, name: str, risk: Any, cost: Any) -> str:
        """The same for one entry of a table, to explain the others."""
        sentence = self.sentence(risk, cost)
        return f"For {printable(name)}: {sentence[0].lower()}{sentence[1:]}"

    def face_value(self, x: Any, recommended: Any) -> str:
        """What the plug-in is, and what it says."""
        opening = f"Taken at face value (the plug-in), {self.data} say"
        if (advice := self.advice(x)) == self.advice(recommended):
            return f"{opening} the same."
        return f"{opening}: {advice[0].lower()}{advice[1:]}"

    def on_average(self, x: Any, recommended: Any, means: Sequence[bx.Estimate]) -> str:
        """The decision that is best on average. `means` are the recommended one's and its own."""
        if (advice := self.advice(x)) == self.advice(recommended):
            return f"That also has the greatest expected {self.noun}."
        ours, best = (self.amount(own.value) for own in means)
        return (
            f"For the greatest expected {self.noun} ({best}{self.period}, against {ours}): "
            f"{advice[0].lower()}{advice[1:]}"
        )

    def verdict(self, backtest: Any) -> str:
        """Which way of deciding did best, and whether that could be chance."""
        change, differs = backtest.change, (backtest.realised != backtest.realised[0]).any(1)
        if not differs.any():
            return "Every way of deciding did the same as the plug-in."
        best = int(np.where(differs, backtest.cost, np.inf).argmin())
        gap = f"{self.size(abs(change.value[best]))}{self.period}"
        clear = change.low[best] > 0 or change.high[best] < 0
        doubt = "That is unlikely to be chance." if clear else "That could be chance."
        if abs(change.value[best]) <= 1e-9 * np.abs(backtest.realised).max():
            return f"The plug-in ties with {backtest.labels[best]}, and nothing beats it."
        if change.value[best] > 0:
            same = [own for own, other in zip(backtest.labels, differs, strict=True) if not other]
            shared = f" (as does {' and '.join(same[1:])})" * (len(same) > 1)
            return f"The plug-in wins{shared}, by {gap} over {backtest.labels[best]}. {doubt}"
        return f"{backtest.labels[best]} beats the plug-in by {gap}. {doubt}"

    def trade(self, comparison: bx.Comparison) -> str:
        """What the most caution costs against the mean, and what it brings."""
        lost = comparison.mean[-1].value - comparison.mean[1].value
        won = comparison.tail[1].value - comparison.tail[-1].value
        if lost <= 0 or won <= 0:
            return "Caution changes little here."
        return (
            f"The most caution costs {self.size(lost)}{self.period} on average, and "
            f"{'saves' if self.sign > 0 else 'gains'} {self.size(won)} in the worst "
            f"{_tail(comparison.tail_risk)} of cases."
        )


def _tail(risk: Any) -> str:
    return _percent(1 - getattr(risk, "risk", risk).alpha)


def _percent(share: Any) -> str:
    return f"{100 * float(share):.4g}%"
