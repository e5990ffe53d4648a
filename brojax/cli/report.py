"""Results as text for people. Each leads with its finding."""

import textwrap
from typing import Any

import brojax as bx
from brojax.base.text import counted, figure, printable, table, with_error
from brojax.base.trees import coordinates
from brojax.cli.solving import ON_AVERAGE, Decision, Solution, Worth
from brojax.cli.wording import Wording
from brojax.problems import Backtest

_PLUG_IN = "The plug-in takes the data at face value."
_ROUNDING = 1e-12  # An interval this narrow around an exact zero comes from arithmetic alone.


def solution(found: Solution, wording: Wording) -> list[str]:
    """The decision and its risk, with the plug-in's beside them."""
    (result, estimate), risk = found.best, found.risk
    names = ["", *coordinates(wording.named(result.x)), wording.heading(risk), "95% interval"]
    columns = [[title, *_cells(own, wording, risk)] for title, own in found.decisions().items()]
    lines = [
        wording.advice(result.x),
        *wrapped(wording.sentence(risk, estimate.value) if estimate else ""),
        *wrapped(
            wording.on_average(found.mean.result.x, result.x, found.means) if found.mean else ""
        ),
        *wrapped(wording.face_value(found.plug_in.result.x, result.x) if found.plug_in else ""),
    ]
    lines += ["", *table(list(zip(names, *columns, strict=False))), ""]
    if result.rival is not None:
        lines.append(
            f"{wording.listed(result.rival)} does as well, as far as the simulation can tell."
        )
    if result.status == bx.Status.OUT_OF_BUDGET:
        lines.append(result.status.message)
    errors = " ± is its standard error." * any("±" in line for line in lines)
    ending = (
        f"{str(result.status).capitalize()} after {result.simulations:,} runs of the simulation."
    )
    return [*lines, ending + errors]


def groups(
    found: dict[str, Any], by: str, wording: dict[str, Wording], sizes: dict[str, int]
) -> list[str]:
    """A line for each group's solution, or for its fault."""
    named, first = next((name, own) for name, own in found.items() if isinstance(own, Solution))
    shared, rows = wording[named], []
    titles = [ON_AVERAGE] * bool(first.mean) + ["plug-in"]
    for name, own in found.items():
        if isinstance(own, Solution) and own.best.estimate:
            others = (own.decisions().get(title) for title in titles)
            briefs = [shared.listed(other.result.x) if other else "" for other in others]
            amount = shared.amount(own.best.estimate.value, own.risk)
            cells = wording[name].advice(own.best.result.x), amount, *briefs, f"{sizes[name]:,}"
            rows.append((printable(name), *cells))
        else:
            rows.append(
                (printable(name), "No decision: see the warning.", *[""] * (len(titles) + 2))
            )
    head = printable(by), "decision", shared.heading(first.risk), *titles, shared.unit
    key = shared.example(named, first.risk, first.best.estimate and first.best.estimate.value)
    return [*table([head, *rows]), "", *wrapped(f"{key} {_PLUG_IN}")]


def comparison(found: bx.Comparison, wording: Wording) -> list[str]:
    """A column for each decision, from the plug-in to the most cautious."""
    names = ["minimizes", *coordinates(wording.named(found.results[0].x))]
    columns, notes = [], []
    for row, (label, result) in enumerate(zip(found.labels, found.results, strict=True)):
        cells = [label, *_cells(Decision(result, None), wording, None)]
        for scores in (found.mean, found.mean_change, found.tail, found.tail_change):
            cells.append(_with_reach(scores[row], wording))
        columns.append(cells)
        notes += [f"{label}: {result.status.message}"] * (result.status == bx.Status.OUT_OF_BUDGET)
    names += [wording.heading(bx.Mean()), "  change", wording.heading(found.tail_risk), "  change"]
    notes += wrapped(
        f"{wording.example(found.labels[-1], found.tail_risk, found.tail[-1].value)} {_PLUG_IN} "
        f"Changes are from the column before, and ± on a {wording.noun} is a 95% interval."
    )
    return [
        *wrapped(wording.trade(found)),
        "",
        *table([*zip(names, *columns, strict=True)]),
        "",
        *notes,
    ]


def worth(found: Worth, wording: Wording, risk: bx.Risk) -> list[str]:
    """Each saving in a sentence."""
    information = found.information

    def saving(value: Any, low: Any, high: Any) -> str:
        ends = [wording.size(v, max(high - low, high / 10)) for v in (value, low, high)]
        if not low > 0:
            return f"would bring no clear saving ({ends[1]} to {ends[2]}{wording.period})."
        return f"would save about {ends[0]}{wording.period} ({ends[1]} to {ends[2]})."

    def known(name: Any, own: bx.Estimate) -> str:
        name = name if isinstance(name, str) else f"input {name}"
        return f"Knowing {name} exactly {saving(own.value, own.low, own.high)}"

    lines = [f"Today's decision: {wording.advice(information.x)}", ""]
    if found.data is None:
        lines.append("To value further data, give the Problem observe= or imagine=.")
    else:
        rows = zip(found.sizes, found.data.value, found.data.low, found.data.high, strict=True)
        lines += [f"{size:,} more {wording.unit} {saving(*ends)}" for size, *ends in rows]
    inputs = sorted(information.inputs.items(), key=lambda item: -float(item[1].value))
    whole = [] if any(own is information.total for _, own in inputs) else [information.total]
    lines += [known("every input", own) for own in whole] + [known(*item) for item in inputs]
    note = (
        f"A saving is what deciding again would then gain, in ‘{wording.heading(risk)}’. "
        "Its 95% interval is in brackets."
    )
    if inputs and inputs[0][1].value > information.total.value:
        note += (
            " One input can save more than all of them, since the figure then still guards "
            "against the others."
        )
    return [*lines, "", *wrapped(note)]


def backtest(found: Backtest, wording: Wording) -> list[str]:
    """The verdict, the table and its key."""
    return [
        wording.verdict(found),
        "",
        *_backtest_table(found, wording),
        "",
        *_backtest_key(found, wording),
    ]


def _backtest_table(found: Backtest, wording: Wording) -> list[str]:
    """A row for each way of deciding."""
    change, noun = found.change, wording.noun + wording.period
    rows = [("minimizes", noun, "worst tenth", "promises broken", "change", "95% interval")]
    for n, label in enumerate(found.labels):
        own = wording.interval(bx.Estimate(change.value[n], change.low[n], change.high[n], 0))
        scores = wording.amount(found.cost[n]), wording.amount(found.worst[n])
        rows.append((label, *scores, f"{found.exceeded[n]:.0%}", *(own if n else ("", ""))))
    return table(rows)


def backtests(found: dict[str, Backtest], by: str, wording: Wording) -> list[str]:
    """A verdict and a table for each group, with one key."""
    lines = []
    for name, own in found.items():
        rows = (f"  {line}" for line in _backtest_table(own, wording))
        lines += [f"{by} {name}: {wording.verdict(own)}", *rows, ""]
    sizes = {(own.window, own.horizon, len(own.firsts)) for own in found.values()}
    longest = max(found.values(), key=lambda own: own.firsts[-1])
    others = ["Those sizes are the longest group's, and --json has each group's."] * (
        len(sizes) > 1
    )
    return [*lines, *_backtest_key(longest, wording), *others]


def _backtest_key(found: Backtest, wording: Wording) -> list[str]:
    return wrapped(
        f"In each of {counted(len(found.firsts), 'window')}, the decision came from "
        f"{found.window:,} {wording.unit} alone, and was scored on the next {found.horizon:,}. "
        f"{_PLUG_IN} Mean allows for doubt about the data, CVaR guards the {wording.noun} against "
        "it, and Regret guards against having chosen badly. A promise is broken when a window "
        f"goes worse than the {wording.noun} that was reported. The change is from the plug-in."
    )


def _cells(decision: Decision, wording: Wording, risk: Any) -> list[str]:
    result, estimate = decision
    values, errors = (coordinates(tree).values() for tree in (result.x, result.error))
    largest = max(map(abs, values))
    return [
        *(_coordinate(*pair, largest) for pair in zip(values, errors, strict=True)),
        *(wording.interval(estimate, risk) if estimate else ()),
    ]


def _coordinate(value: float, error: float, largest: float) -> str:
    """With its error, unless that is beyond the third digit, or both are only rounding."""
    if abs(value) <= 3 * error <= 1e-6 * largest:
        return "0"
    return figure(value) if error < 1e-3 * abs(value) else with_error(value, error)


def _with_reach(estimate: bx.Estimate | None, wording: Wording) -> str:
    if estimate is None:
        return ""
    reach, shown = estimate.high - estimate.value, wording.interval(estimate)[0]
    exact = not reach > abs(estimate.value) / 1000 or (not estimate.value and reach < _ROUNDING)
    return shown if exact else f"{shown} ± {wording.size(reach, reach)}"


def wrapped(text: str) -> list[str]:
    """A paragraph's lines."""
    return textwrap.wrap(text, 100, break_on_hyphens=False)
