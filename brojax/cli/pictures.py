"""The pictures behind --plot. Each title states a finding, and no more than the intervals show."""

import textwrap

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure  # Unlike pyplot, this needs no display.

import brojax as bx
from brojax import plots
from brojax.base.text import printable
from brojax.base.trees import coordinates
from brojax.cli.answer import Answer
from brojax.cli.solving import Decision, Solution, Worth
from brojax.cli.wording import Wording, clear_results, level_of
from brojax.plots import AS_TEXT
from brojax.problems import Backtest, Orders, Problem
from brojax.typing import PyTree

_MOST = 24  # Rows of a picture.
_DATE_TICKS = 6  # As many whole dates as fit side by side.


def draw(answer: Answer, seed: int) -> Figure:
    """The picture of what a command found."""
    found, wording = answer.found, answer.wording
    if isinstance(found, Solution):
        assert answer.problem is not None
        return solution(found, wording, answer.problem, seed)
    if isinstance(found, bx.Comparison):
        return comparison(found, wording)
    if isinstance(found, Worth):
        return worth(found, wording)
    if isinstance(found, Backtest):
        return backtest(found, wording)
    if isinstance(found, Orders):
        return found.plot(Figure())
    tests = {name: group for name, group in found.items() if isinstance(group, Backtest)}
    solutions = {name: group for name, group in found.items() if isinstance(group, Solution)}
    return backtests(tests, wording) if tests else groups(solutions, wording)


def solution(found: Solution, wording: Wording, problem: Problem, seed: int) -> Figure:
    """Left, the risk around a scalar decision, or else both decisions. Right, their spread."""
    risk, best, plug_in = found.risk, found.best, found.plug_in
    key, posterior = jax.random.key(seed), found.posterior
    figure = _figure(11.5, 4.6, wording.advice(best.result.x))
    left, right = figure.subplots(1, 2)
    both = {"recommended": best} | ({"plug-in": plug_in} if plug_in else {})
    xs = {name: decision.result.x for name, decision in both.items()}
    if isinstance(best.result.x, jax.Array) and not best.result.x.ndim:
        points = _around(np.array(list(xs.values()), float), problem)
        settings = key, problem.simulate, points, posterior, risk, left
        plots.risk_curve(*settings, constraint=problem.constraint).lines[0].set_label(None)
        for (name, (result, estimate)), marker in zip(both.items(), "oX", strict=False):
            left.plot(result.x, estimate.value if estimate else None, marker, ms=9, label=name)
        left.legend(frameon=False)
        left.set_xlabel(printable(wording.labels[0]) if wording.labels else "x", **AS_TEXT)
        _label_amounts(left.yaxis, wording, wording.heading(risk), wording.sign_of(risk))
    else:
        _pairs(left, [coordinates(wording.named(x)) for x in xs.values()], "decision")
    title = wording.heading(risk).capitalize()
    if best.estimate and plug_in and plug_in.estimate:
        ours = wording.amount(best.estimate.value, risk)
        title += f": {ours}, against {wording.amount(plug_in.estimate.value, risk)} for the plug-in"
    plots.entitle(left, title)
    level, scale = level_of(risk), wording.sign * wording.scale
    alpha = 0.9 if level is None else level
    plots.spread(key, problem.simulate, xs, posterior, alpha, right, scale=scale, unit=wording.mark)
    right.set_xlabel(f"expected {wording.noun}{wording.period}, in each possible world", **AS_TEXT)
    return figure


def groups(found: dict[str, Solution], wording: Wording) -> Figure:
    """Each group's decision beside its plug-in, in the coordinate where they differ most."""
    solutions = list(found.values())
    labels = list(coordinates(wording.named(solutions[0].best.result.x)))

    def row(x: PyTree) -> list[float]:
        values = coordinates(wording.named(x))
        return [values[label] for label in labels]

    def table(decisions: list[Decision]) -> tuple[np.ndarray, np.ndarray]:
        """The decisions and their standard errors, by group and coordinate."""
        values = [row(decision.result.x) for decision in decisions]
        errors = [row(decision.result.error) for decision in decisions]
        return np.array(values), np.array(errors)

    ours, our_errors = table([group.best for group in solutions])
    theirs, their_errors = table([group.plug_in or group.best for group in solutions])
    moves = np.abs(ours - theirs)
    column = int(moves.sum(0).argmax())
    label = labels[column]
    clear = moves > 1.96 * np.hypot(our_errors, their_errors)
    moved = np.sum(clear & (moves > 0.01 * np.abs(theirs)), 0)[column]
    title = (
        f"Allowing for uncertainty clearly moves the {label}, by over 1%, in {moved} of "
        f"{len(found)} groups"
    )
    figure = _figure(7.5, 1.8 + 0.28 * min(len(found), _MOST), title)
    names = list(map(printable, found))
    by_group = [dict(zip(names, xs[:, column], strict=True)) for xs in (ours, theirs)]
    _pairs(figure.subplots(), by_group, label)
    return figure


def comparison(found: bx.Comparison, wording: Wording) -> Figure:
    """The trade between the mean and the tail."""
    figure = _figure(7.5, 4.6, wording.trade(found))
    ax = plots.tradeoff(found, ax=figure.subplots())
    ax.set_title("")
    _label_amounts(ax.xaxis, wording, wording.heading(bx.Mean()), wording.sign)
    _label_amounts(ax.yaxis, wording, wording.heading(found.tail_risk), wording.sign)
    return figure


def worth(found: Worth, wording: Wording) -> Figure:
    """Left, the saving from further data, if that is known. Right, the inputs."""
    figure = _figure(6.5 if found.data is None else 12, 4.2, "")
    label = f"saving{wording.period}, with its 95% interval"
    if found.data is None:
        right = figure.subplots()
    else:
        left, right = figure.subplots(1, 2)
        plots.data_worth(found.sizes, found.data, found.information.total, left, unit=wording.unit)
        _label_amounts(left.yaxis, wording, label, 1)
    plots.input_worth(found.information, right, scale=wording.scale, unit=wording.mark)
    right.set_xlabel(printable(label), **AS_TEXT)
    return figure


def backtest(found: Backtest, wording: Wording) -> Figure:
    """Each way's lead over the plug-in, through time."""
    figure = _figure(8.5, 4.6, wording.verdict(found))
    ax = figure.subplots()
    times = _time_axis(ax, found, wording)
    for label, realised in zip(found.labels[1:], found.realised[1:], strict=True):
        lead = np.cumsum(found.realised[0] - realised) * found.horizon * wording.scale
        ax.plot(times, np.r_[0, lead], label=label)
    ax.axhline(0, color="0.4", linestyle="--", label="plug-in")
    ax.set_ylabel(f"{_gained(wording)} over the plug-in so far", **AS_TEXT)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def backtests(found: dict[str, Backtest], wording: Wording) -> Figure:
    """Each way's lead over the plug-in, for each group."""
    first, *others = found.values()
    if not others:
        return backtest(first, wording)
    figure = _figure(8.5, 4.6 + 0.25 * min(len(others), _MOST), _tally(list(found.values())))
    ax, names = figure.subplots(), list(found)[:_MOST]
    changes = [found[name].change for name in names]
    leads = -wording.scale * np.array([change.value for change in changes])
    reaches = wording.scale * np.nan_to_num([change.high - change.value for change in changes])
    for way, label in enumerate(first.labels[1:], 1):
        places = np.arange(len(names)) + (way - 2) / 4
        ax.errorbar(leads[:, way], places, xerr=reaches[:, way], fmt="o", label=label)
    ax.axvline(0, color="0.4", linestyle="--", label="plug-in")
    ax.set_yticks(range(len(names)), list(map(printable, names)), **AS_TEXT)
    gained = _gained(wording) + wording.period
    ax.set_xlabel(f"{gained} over the plug-in, with its 95% interval", **AS_TEXT)
    ax.invert_yaxis()
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _tally(tests: list[Backtest]) -> str:
    """In how many groups the plug-in is beaten, and in how many it wins, beyond chance."""
    beaten = wins = 0
    for test in tests:
        better, worse = clear_results(test)
        differs = (test.realised != test.realised[0]).any(1)
        beaten += bool(better.any())
        wins += bool(worse.any() and worse[differs].all())
    if not beaten + wins:
        return f"In all {len(tests)} groups, the best way of deciding is too close to tell"
    tally = f"The plug-in is beaten in {beaten} of {len(tests)} groups, and wins in {wins}"
    return tally if beaten + wins == len(tests) else f"{tally}. The rest are too close to tell"


def _time_axis(ax: Axes, found: Backtest, wording: Wording) -> np.ndarray:
    """Label the axis with dates if there are any. Returns the start, and each window's end."""
    rows = np.r_[found.firsts[0], found.firsts + found.horizon]
    if found.dates is None:
        ax.set_xlabel(printable(wording.unit), **AS_TEXT)
        return rows
    starts, ends = found.dates.T
    if (ends[1:] > ends[:-1]).all():
        locator = AutoDateLocator(minticks=3)  # More would split a short span into hours.
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        return np.append(starts[0], ends + 1)
    # Several windows share a day, so the axis counts rows, and marks each day's first window.
    days, windows = np.unique(starts, return_index=True)
    shown = slice(None, None, -(-len(days) // _DATE_TICKS))
    ax.set_xticks(found.firsts[windows[shown]], days[shown].astype(str))
    ax.set_xlabel(f"{found.firsts[-1] + found.horizon - rows[0]:,} {wording.unit}", **AS_TEXT)
    return rows


def _gained(wording: Wording) -> str:
    gained = f"{wording.noun} {'saved' if wording.sign > 0 else 'gained'}"
    return f"{gained} ({wording.mark})" if wording.mark else gained


def _figure(width: float, height: float, title: str) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    if title:
        figure.suptitle(textwrap.fill(printable(title), int(9 * width)), weight="bold", **AS_TEXT)
    return figure


def _label_amounts(axis: Axis, wording: Wording, label: str, sign: int) -> None:
    plots.rescale(axis, sign * wording.scale, wording.mark)
    axis.set_label_text(printable(label), **AS_TEXT)


def _pairs(ax: Axes, decisions: list[dict[str, float]], label: str) -> None:
    """The recommended decision and any plug-in, in a row for each name where they differ most."""
    ours, theirs = decisions[0], decisions[-1]
    most = set(sorted(ours, key=lambda name: -abs(ours[name] - theirs[name]))[:_MOST])
    names = [name for name in ours if name in most]
    rows = range(len(names))
    starts, ends = [ours[name] for name in names], [theirs[name] for name in names]
    ax.hlines(rows, starts, ends, color="0.75", zorder=1)
    ax.plot(starts, rows, "o", ms=9, label="recommended")
    if len(decisions) > 1:
        ax.plot(ends, rows, "X", ms=7, label="plug-in")
    ax.set_yticks(rows, [name[:40] for name in names], **AS_TEXT)
    ax.set_ylim(len(names) - 0.5, -0.5)
    if len(ours) > _MOST:
        label += f", where it differs most of {len(ours)}"
    ax.set_xlabel(label, **AS_TEXT)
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
