"""Pictures of solves and decisions. Each function takes and returns Matplotlib axes.

A title states a ranking or a gain only where the 95% intervals bear it out.
"""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import chex
import jax
import numpy as np

import brojax as bx
from brojax.base import trees
from brojax.base.claims import clear_change
from brojax.base.text import figure, printable, rounded
from brojax.risks import as_risk
from brojax.typing import ConstraintLike, PosteriorLike, PyTree, RiskLike, Simulator

if TYPE_CHECKING:
    from brojax.analysis.worth import Information

try:
    import matplotlib.pyplot as plt
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
except ImportError as error:
    raise ImportError(
        "Plots need Matplotlib, which is in the extra `plot`. Install it in this environment."
    ) from error

__all__ = ["data_worth", "input_worth", "path", "risk_curve", "spread", "tradeoff"]

AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # A user's $ is not a formula.
_NAMED = 8  # Coordinates in a legend.


def path(result: bx.Result, ax: Axes | None = None) -> Axes:
    """Each coordinate of a solve against the step, with a dot at the decision returned.

    Past eight coordinates, the eight that moved most are named and the rest are grey.
    """
    if np.ndim(result.status):
        raise ValueError(
            "This is a batch of results. Take one: jax.tree.map(lambda leaf: leaf[0], results)."
        )
    final = trees.coordinates(result.x)
    leaves = [np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(result.path)]
    iterates = np.concatenate(leaves, axis=1)
    steps, unit = np.linspace(0, int(result.steps), len(iterates)), "step"
    if not isinstance(result.status, bx.Status):  # From under jit, where the last iterate repeats.
        moves = np.flatnonzero((iterates != iterates[-1]).any(1))
        iterates = iterates[: moves.max(initial=0) + 2]
        steps, unit = np.arange(len(iterates), dtype=float), "stored iterate"
    named = np.argsort(-np.abs(iterates[0] - list(final.values())), kind="stable")[:_NAMED]

    ax, legend = _axes(ax), {}
    for index, (name, value) in enumerate(final.items()):
        style: dict[str, Any] = {} if index in named else {"color": "0.8", "zorder": 1}
        [line] = ax.plot(steps, iterates[:, index], linewidth=1.2, **style)
        dot: dict[str, Any] = {"color": line.get_color(), "zorder": line.get_zorder() + 0.5}
        ax.plot(steps[-1], value, "o", markeredgecolor="white", **dot)
        if index in named:
            legend[name] = line
    if steps[-1] > 100:
        ax.set_xscale("symlog", linthresh=10)  # The travelling is over in the first few steps.
    else:
        ax.locator_params("x", integer=True)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_xlim(left=0)
    ax.set_xlabel(unit)
    ending = f"{bx.Status(int(result.status))} after {int(result.simulations):,} simulations"
    entitle(ax, f"{trees.describe(result.x, most=2)}: {ending}")
    ax.set_ylabel(next(iter(final)) if len(final) == 1 else "decision", **AS_TEXT)
    if len(final) > 1:
        _legend(ax, legend, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def risk_curve(
    key: chex.PRNGKey,
    simulate: Simulator,
    xs: PyTree,
    posterior: PosteriorLike,
    risk: RiskLike,
    ax: Axes | None = None,
    *,
    budget: int = 100_000,
    constraint: ConstraintLike = None,
) -> Axes:
    """The risk against one coordinate of the decision, with a band of 95% intervals.

    All points use the same random numbers. Call it again with the same `ax` to add another risk.

    Args:
        xs: The decisions: an array or a list of them, or a dictionary of arrays. They may have
            many coordinates. The axis shows the one that varies, or the position in `xs`
            if several do.
        budget: Simulator runs for each point.
        constraint: As in `evaluate`.
    """
    decisions = [trees.as_decision(x, "xs") for x in _unstacked(xs)]
    if len(decisions) < 2:
        raise ValueError("xs needs at least two decisions, such as jnp.linspace(low, high, 25).")
    points = np.array([list(trees.coordinates(x).values()) for x in decisions])
    varying = np.flatnonzero(np.ptp(points, axis=0))
    name, places = "position in xs", np.arange(len(points))
    if len(varying) == 1:
        name, places = list(trees.coordinates(decisions[0]))[varying[0]], points[:, varying[0]]
    order = np.argsort(places)
    posterior, risk = bx.Posterior(posterior), as_risk(risk)
    places, decisions = places[order], [decisions[row] for row in order]
    estimates = [
        bx.evaluate(key, simulate, x, posterior, risk, budget=budget, constraint=constraint)
        for x in decisions
    ]
    value, low, high = _columns(estimates)

    ax = _axes(ax)
    [line] = ax.plot(places, value, label=str(risk).lstrip("_"))
    ax.fill_between(places, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set_xlabel(name, **AS_TEXT)
    ax.set_ylabel("risk, with its 95% band")
    entitle(ax, f"Of these, {risk} {_least(name, places[low <= high.min()], places)}")
    ax.legend(frameon=False)
    return ax


def spread(
    key: chex.PRNGKey,
    simulate: Simulator,
    decisions: Mapping[Any, PyTree],
    posterior: PosteriorLike,
    alpha: float = 0.9,
    ax: Axes | None = None,
    *,
    budget: int = 2_000_000,
    scale: float = 1.0,
    unit: str = "",
) -> Axes:
    """The posterior distribution of each decision's expected cost, with VaR and CVaR marked.

    Each row is a histogram of 4,096 scenarios, scaled to its own height. A tail that would squash
    the rest is cut off, and the row says how much is missing. Simulation noise widens the
    histograms a little, and the marks are not corrected for it: quote figures from `evaluate`.

    Args:
        decisions: A label for each decision, such as `{"plug-in": 31.0, "cautious": 22.0}`.
        budget: Simulator runs for each decision.
        scale, unit: Costs are shown times `scale` and followed by `unit`. Give -1 for a profit.
    """
    if not isinstance(decisions, Mapping) or not decisions:
        raise ValueError('decisions must map labels to decisions, such as {"cautious": result.x}.')
    risks, posterior = (bx.VaR(alpha), bx.CVaR(alpha)), bx.Posterior(posterior)
    costs = np.array(
        [bx.expected_costs(key, simulate, x, posterior, budget=budget) for x in decisions.values()]
    )
    left, right = _window(costs)

    ax, legend = _axes(ax, height=1.4 + 0.8 * len(costs)), {}
    for row, values in enumerate(costs):
        shown = values[(values >= left) & (values <= right)]
        # A row with no spread still gets a visible sliver.
        ends = np.quantile(values, [0.001, 0.999]) + np.array([-1, 1]) * (right - left) / 500
        low, high = np.clip(ends, left, right)
        bins = int(np.clip(240 * (high - low) / (right - left), 1, 48))
        counts, edges = np.histogram(shown, bins, (low, high))
        heights = row - 0.62 * counts / max(counts.max(), 1)
        ax.stairs(heights, edges, baseline=row, fill=True, color="C0", alpha=0.45)
        notes = []
        for risk, marker, color in zip(risks, "oD", ("C1", "C3"), strict=True):
            level = float(risk(values))
            style: dict[str, Any] = {"color": color, "linestyle": ""}
            [legend[str(risk)]] = ax.plot([], [], marker=marker, **style)
            shape = marker if level <= right else ">"
            ax.plot(np.clip(level, left, right), row, marker=shape, clip_on=False, **style)
            precision = max(right - left, abs(level - left)) / 50
            notes.append(
                f"{type(risk).__name__} {rounded(scale * level, abs(scale) * precision)}{unit}"
            )
        if (missing := 1 - len(shown) / len(values)) > 0.01:
            notes.append(f"{missing:.0%} off the scale")
        place = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
        ax.annotate("\n".join(notes), (1, row), (8, 0), va="baseline", size="small", **place)  # type: ignore[arg-type]
    labels = [printable(str(label)) for label in decisions]
    ax.set_yticks(range(len(costs)), labels, **AS_TEXT)
    ax.set(xlim=(left, right), ylim=(len(costs) - 0.75, -0.8 - 0.15 * len(costs)))
    ax.set_xlabel("expected cost, over the posterior")
    ax.grid(axis="y", color="0.85")
    ax.set_axisbelow(True)
    _legend(ax, legend, loc="upper center", ncols=2)
    rescale(ax.xaxis, scale, unit)
    # The marks have no intervals, so the title gives their range and ranks nothing.
    tails = sorted(scale * float(risks[1](values)) for values in costs)
    least, most = figure(tails[0]) + unit, figure(tails[-1]) + unit
    averages = f"They average from about {least} to {most}"
    if least == most:
        averages = f"{'Each' if len(tails) > 1 else 'It'} averages about {least}"
    entitle(ax, f"{averages} in the worst {100 * (1 - alpha):.4g}% of worlds")
    return ax


def tradeoff(comparison: bx.Comparison, ax: Axes | None = None) -> Axes:
    """Each decision of a `compare` by its mean cost and its tail, with 95% intervals.

    Lower left is better. A line joins the decisions from the mean to the most cautious.
    """
    mean, tail = _columns(comparison.mean), _columns(comparison.tail)
    ax, legend = _axes(ax), {}
    ax.plot(mean[0, 1:], tail[0, 1:], color="0.7", zorder=1)
    for index, label in enumerate(comparison.labels):
        across, up = (np.abs(part[1:, [index]] - part[0, index]) for part in (mean, tail))
        marker, size = ("o", 7) if index else ("X", 13)  # No other can hide the plug-in.
        bars = ax.errorbar(mean[0, index], tail[0, index], up, across, marker, markersize=size)
        legend[label] = bars.lines[0]
    ax.set(xlabel="mean cost", ylabel=f"tail: {comparison.tail_risk}")
    entitle(ax, _trade(comparison))
    _legend(ax, legend, title="minimizes", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def data_worth(
    sizes: Sequence[int],
    savings: bx.Estimate,
    ceiling: bx.Estimate,
    ax: Axes | None = None,
    *,
    unit: str = "observations",
) -> Axes:
    """The saving against the number of further observations, under that from knowing θ.

    Args:
        savings: From `value_of_data` with these `sizes`.
        ceiling: The `total` from `value_of_information`.
    """
    order, top = np.argsort(sizes), float(ceiling.value)
    counts, (value, low, high) = np.asarray(sizes)[order], _columns([savings])[order, :, 0].T
    ax = _axes(ax)
    ax.axhspan(float(ceiling.low), float(ceiling.high), color="0.9")
    ax.axhline(top, color="0.4", linestyle="--", label="knowing every input exactly")
    ax.errorbar(counts, value, [value - low, high - value], fmt="o-", label="further data")
    ax.set(xscale="log", ylabel="saving, with its 95% interval", ylim=(0, None))
    ax.set_xticks(counts, [f"{count:,}" for count in counts])
    ax.set_xticks([], minor=True)
    ax.set_xlabel(f"further {printable(unit)}", **AS_TEXT)
    finding = "would bring no clear saving"
    if low[-1] > 0 and ceiling.low > 0:
        finding = f"would save about {min(value[-1] / top, 1):.0%} of what knowing all would"
    entitle(ax, f"{counts[-1]:,} more {unit} {finding}")
    ax.legend(frameon=False)
    return ax


def input_worth(
    information: "Information", ax: Axes | None = None, *, scale: float = 1.0, unit: str = ""
) -> Axes:
    """The saving from learning each input, ranked, below that from learning them all.

    Args:
        scale, unit: As in `spread`.
    """
    ranked = sorted(information.inputs.items(), key=lambda item: -float(item[1].value))
    is_only_input = any(saving is information.total for _, saving in ranked)
    whole = [] if is_only_input else [("all inputs", information.total)]
    names = [printable(str(name)) for name, _ in whole + ranked]
    value, low, high = _columns([saving for _, saving in whole + ranked])
    ax, colors = _axes(ax, 1.6 + 0.4 * len(names)), ["0.6"] * len(whole) + ["C0"] * len(ranked)
    ax.barh(range(len(names)), value, 0.6, xerr=[value - low, high - value], color=colors)
    ax.set_yticks(range(len(names)), names, **AS_TEXT)
    ax.set(xlabel="saving, with its 95% interval", xlim=(0, None))
    ax.set_ylim(max(len(names) - 0.5, 1), min(len(names) - 2, -0.5))
    rescale(ax.xaxis, scale, unit)
    title = "No input shows a clear saving"
    # The largest saving of one input that is clearly above zero, or else that of them all.
    for row in [*range(len(whole), len(names)), *range(len(whole))]:
        if low[row] > 0:
            saving = scale * value[row]
            title = f"Knowing {names[row]} would save about {rounded(saving, saving)}{unit}"
            break
    entitle(ax, title)
    return ax


def rescale(axis: Axis, scale: float, unit: str) -> None:
    """Label an axis of costs as multiples of them, rising in the usual direction."""
    if scale != 1 or unit:
        axis.set_major_formatter(lambda value, _: f"{scale * value + 0.0:.6g}{unit}")
        axis.set_inverted(scale < 0)


def entitle(ax: Axes, text: str) -> None:
    """Give a finding as the title."""
    ax.set_title(
        textwrap.fill(printable(text), 64, break_on_hyphens=False), size="medium", **AS_TEXT
    )


def _least(name: str, contenders: np.ndarray, places: np.ndarray) -> str:
    """Where a risk is least, given the places whose intervals leave that possible."""
    if not 0 < len(contenders) < len(places):
        return f"is too close to tell apart at every {name}"
    first, last = figure(contenders[0]), figure(contenders[-1])
    if len(contenders) == 1:
        return f"is least at {name} = {first}"
    return f"is least somewhere from {name} = {first} to {last}"


def _trade(comparison: bx.Comparison) -> str:
    """How the last decision differs from the one of least mean cost before it."""
    last = len(comparison.labels) - 1
    first = int(_columns(comparison.mean)[0, : max(last, 1)].argmin())
    mean = clear_change(comparison.mean, comparison.mean_change, first, last)
    tail = clear_change(comparison.tail, comparison.tail_change, first, last)
    label = comparison.labels[last]
    if not (mean or tail):
        return f"{label} and {comparison.labels[first]} are too close to tell apart"

    def effect(change: float) -> str:
        if not change:
            return "makes no clear difference"
        return f"{'costs' if change > 0 else 'saves'} {figure(abs(change))}"

    return f"{label} {effect(mean)} on average, and {effect(tail)} in the tail"


def _axes(ax: Axes | None, height: float = 4.0) -> Axes:
    return plt.subplots(figsize=(7, height), layout="constrained")[1] if ax is None else ax


def _legend(ax: Axes, entries: Mapping[str, Artist], **options: Any) -> None:
    # Labels go in afterwards, since Matplotlib would drop one that starts with an underscore.
    legend = ax.legend(entries.values(), [" "] * len(entries), frameon=False, **options)
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, **AS_TEXT)


def _columns(estimates: Sequence[bx.Estimate]) -> np.ndarray:
    return np.array([(each.value, each.low, each.high) for each in estimates], float).T


def _unstacked(xs: PyTree) -> list[PyTree]:
    if isinstance(xs, list | range) or type(xs) is tuple:
        return list(xs)
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(xs)} - {()}
    if len(lengths) != 1:
        raise ValueError(
            "xs needs its decisions on one leading axis, such as jnp.linspace(low, high, 25): got "
            f"shapes {jax.tree.map(np.shape, xs)}."
        )
    [(length,)] = lengths
    return [
        jax.tree.map(lambda leaf, i=i: np.asarray(leaf)[i] if np.ndim(leaf) else leaf, xs)
        for i in range(length)
    ]


def _window(costs: np.ndarray) -> tuple[float, float]:
    """Limits that hold nearly all of every row, except tails far longer than the rows' bodies."""
    lows, quarters, medians, highs = np.quantile(costs, [0.002, 0.25, 0.5, 0.998], axis=1)
    start, end = quarters.min(), medians.max()
    body = (end - start) or np.ptp(costs) or abs(end) or 1.0

    def reach(lengths: np.ndarray) -> float:
        return np.where(lengths > 15 * body, 6 * body, lengths).max() + body / 5

    return start - reach(start - lows), end + reach(highs - end)
