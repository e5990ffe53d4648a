"""The pictures behind --plot. Each title states its finding."""

import textwrap
from typing import Any

import jax
import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure  # Unlike pyplot, this needs no display.

import brojax as bx
from brojax import plots
from brojax.base.text import printable
from brojax.base.trees import coordinates
from brojax.cli.solving import Solution, Worth
from brojax.cli.wording import Terms
from brojax.plots import AS_TEXT
from brojax.problems import Backtest, Orders, Problem

_MOST = 24  # Rows of a picture.


def solution(found: Solution, terms: Terms, problem: Problem, seed: int) -> Figure:
    """Left, the risk around a scalar decision, or else both decisions. Right, their spread."""
    _, risk, best, plug_in, *_ = found
    key, posterior = jax.random.key(seed), found.posterior
    figure = _figure(11.5, 4.6, terms.advice(best.result.x))
    left, right = figure.subplots(1, 2)
    both = {"recommended": best} | ({"plug-in": plug_in} if plug_in else {})
    decisions = {name: own.result.x for name, own in both.items()}
    if isinstance(best.result.x, jax.Array) and not best.result.x.ndim:
        points = _around(np.array(list(decisions.values()), float), problem)
        settings = key, problem.simulate, points, posterior, risk, left
        plots.risk_curve(*settings, constraint=problem.constraint).lines[0].set_label(None)
        for name, own in both.items():
            marker = "o" if own is best else "X"
            left.plot(own.result.x, own.estimate and own.estimate.value, marker, ms=9, label=name)
        left.legend(frameon=False)
        left.set_xlabel(printable(terms.labels[0]) if terms.labels else "x", **AS_TEXT)
        _in_terms(left.yaxis, terms, terms.heading(risk), terms.side(risk))
    else:
        _pairs(left, [coordinates(terms.named(x)) for x in decisions.values()], "decision")
    title = terms.heading(risk).capitalize()
    if best.estimate and plug_in and plug_in.estimate:
        ours, theirs = (terms.amount(own.value, risk) for own in (best.estimate, plug_in.estimate))
        title += f": {ours}, against {theirs} for the plug-in"
    plots.entitle(left, title)
    alpha = getattr(getattr(risk, "risk", risk), "alpha", 0.9)
    shown: dict[str, Any] = {"scale": terms.sign * terms.scale, "unit": terms.mark}
    plots.spread(key, problem.simulate, decisions, posterior, alpha, right, **shown)
    right.set_xlabel(f"expected {terms.noun}{terms.period}, in each possible world", **AS_TEXT)
    return figure


def groups(found: dict[str, Solution], terms: Terms) -> Figure:
    """Each group's decision beside its plug-in, in the coordinate where they differ most."""
    pairs = {
        printable(name): [coordinates(terms.named(own.result.x)) for own in (best, plug_in or best)]
        for name, (_, _, best, plug_in, *_) in found.items()
    }
    first = next(iter(pairs.values()))[0]
    label = max(first, key=lambda n: sum(abs(a[n] - b[n]) for a, b in pairs.values()))
    changed = sum(abs(a[label] - b[label]) > 0.01 * abs(b[label]) for a, b in pairs.values())
    title = f"Allowing for doubt moves the {label} by over 1% in {changed} of {len(found)} groups"
    figure = _figure(7.5, 1.8 + 0.28 * min(len(found), _MOST), title)
    _pairs(
        figure.subplots(), [{n: own[i][label] for n, own in pairs.items()} for i in (0, 1)], label
    )
    return figure


def orders(found: Orders) -> Figure:
    """Recent sales, and the coming days' orders."""
    return found.plot(Figure())


def comparison(found: bx.Comparison, terms: Terms) -> Figure:
    """The trade between the mean and the tail."""
    figure = _figure(7.5, 4.6, terms.trade(found))
    ax = plots.tradeoff(found, ax=figure.subplots())
    ax.set_title("")
    _in_terms(ax.xaxis, terms, terms.heading(bx.Mean()), terms.sign)
    _in_terms(ax.yaxis, terms, terms.heading(found.tail_risk), terms.sign)
    return figure


def worth(found: Worth, terms: Terms) -> Figure:
    """Left, the saving from further data, if that is known. Right, the inputs."""
    figure = _figure(6.5 if found.data is None else 12, 4.2, "")
    *left, right = figure.subplots(1, 1 + (found.data is not None), squeeze=False)[0]
    label = f"saving{terms.period}, with its 95% interval"
    if found.data is not None:
        total = found.information.total
        plots.data_worth(found.sizes, found.data, total, *left, unit=terms.unit)
        _in_terms(left[0].yaxis, terms, label, 1)
    plots.input_worth(found.information, right, scale=terms.scale, unit=terms.mark)
    right.set_xlabel(printable(label), **AS_TEXT)
    return figure


def backtests(found: dict[str, Backtest], terms: Terms) -> Figure:
    """Each way's lead over the plug-in: through time, or else for each group."""
    (_, first), *others = found.items()
    wins = sum(not own.cost.argmin() for own in found.values())
    title = f"The plug-in wins or ties in {wins} of {len(found)} groups"
    figure = _figure(
        8.5, 4.6 + 0.25 * min(len(others), _MOST), title if others else terms.verdict(first)
    )
    ax, names = figure.subplots(), list(found)[:_MOST]
    times = np.r_[first.window, first.firsts + first.horizon]
    if first.dates is not None:
        times = np.append(first.dates[0, 0], first.dates[:, 1] + 1)
    for row, label in enumerate(first.labels[1:], 1):
        if others:
            changes = [found[name].change for name in names]
            value, high = (
                np.array([(own.value[row], own.high[row]) for own in changes]).T * terms.scale
            )
            places = np.arange(len(names)) + (row - 2) / 4
            ax.errorbar(-value, places, xerr=np.nan_to_num(high - value), fmt="o", label=label)
        else:
            lead = np.cumsum(first.realised[0] - first.realised[row]) * first.horizon * terms.scale
            ax.plot(times, np.r_[0, lead], label=label)
    (ax.axvline if others else ax.axhline)(0, color="0.4", linestyle="--", label="plug-in")
    gained = f"{terms.noun} {'saved' if terms.sign > 0 else 'gained'}" + " (%)" * bool(terms.mark)
    if others:
        ax.set_yticks(range(len(names)), list(map(printable, names)), **AS_TEXT)
        ax.set_xlabel(f"{gained}{terms.period} over the plug-in, with its 95% interval", **AS_TEXT)
        ax.invert_yaxis()
    else:
        if first.dates is None:
            ax.set_xlabel(printable(terms.unit), **AS_TEXT)
        else:
            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
        ax.set_ylabel(f"{gained} over the plug-in so far", **AS_TEXT)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _figure(width: float, height: float, title: str) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    if title:
        figure.suptitle(textwrap.fill(printable(title), int(9 * width)), weight="bold", **AS_TEXT)
    return figure


def _in_terms(axis: Any, terms: Terms, label: str, sign: int) -> None:
    plots.rescale(axis, sign * terms.scale, terms.mark)
    axis.set_label_text(printable(label), **AS_TEXT)


def _pairs(ax: Any, decisions: list[dict[str, float]], label: str) -> None:
    """A row for each name, or for those in which the decisions differ most."""
    ours, theirs = decisions[0], decisions[-1]
    most = set(sorted(ours, key=lambda name: -abs(ours[name] - theirs[name]))[:_MOST])
    names = [name for name in ours if name in most]
    ends = [[own[name] for name in names] for own in (ours, theirs)]
    ax.hlines(range(len(names)), *ends, color="0.75", zorder=1)
    for values, name, marker in zip(
        ends[: len(decisions)], ("recommended", "plug-in"), "oX", strict=False
    ):
        ax.plot(values, range(len(names)), marker, ms=9 if marker == "o" else 7, label=name)
    ax.set_yticks(range(len(names)), [n[:40] for n in names], **AS_TEXT)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_xlabel(
        label + f", where it differs most of {len(ours)}" * (len(ours) > _MOST), **AS_TEXT
    )
    ax.legend(frameon=False)


def _around(decisions: np.ndarray, problem: Problem) -> np.ndarray:
    """Feasible points from a little below both decisions to a little above."""
    size = np.abs(decisions).min() or abs(float(problem.start)) or 1
    reach = max(min(np.ptp(decisions), size) / 2, size / 5)
    points = np.linspace(decisions.min() - reach, decisions.max() + reach, 19)
    if not (decisions % 1).any():
        points = np.append(points, [decisions.min() - 1, decisions.max() + 1])
    if problem.constraint is not None:
        points = np.asarray(jax.vmap(problem.constraint)(points))
    return np.unique(np.append(points, decisions).astype(np.float32))
