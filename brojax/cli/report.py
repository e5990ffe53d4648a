"""Results as text for people. Each leads with its finding."""

import textwrap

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
    risk, (result, estimate) = found.risk, found.best
    lines = [wording.advice(result.x)]
    if estimate:
        lines += wrapped(wording.sentence(risk, estimate.value))
    if found.mean:
        lines += wrapped(wording.on_average(found.mean.result.x, result.x, found.means))
    if found.plug_in:
        lines += wrapped(wording.face_value(found.plug_in.result.x, result.x))
    names = ["", *coordinates(wording.named(result.x)), wording.heading(risk), "95% interval"]
    columns = [
        [title, *_cells(decision, wording, risk)] for title, decision in found.decisions().items()
    ]
    lines += ["", *table(list(zip(names, *columns, strict=False))), ""]
    if result.rival is not None:
        lines.append(
            f"{wording.listed(result.rival)} does as well, as far as the simulation can tell."
        )
    if result.status == bx.Status.OUT_OF_BUDGET:
        lines.append(result.status.message)
    status = str(result.status).capitalize()
    ending = f"{status} after {result.simulations:,} runs of the simulation."
    if any("±" in line for line in lines):
        ending += " ± is its standard error."
    return [*lines, ending]


def groups(
    found: dict[str, Solution], by: str, wordings: dict[str, Wording], sizes: dict[str, int]
) -> list[str]:
    """A line for each group's solution, or for its fault. `sizes` has every group's rows."""
    first_name, first = next(iter(found.items()))
    shared = wordings[first_name]
    titles = [ON_AVERAGE, "plug-in"] if first.mean else ["plug-in"]
    rows = [[printable(by), "decision", shared.heading(first.risk), *titles, shared.unit]]
    for name, size in sizes.items():
        group = found.get(name)
        if group and group.best.estimate:
            others = (group.decisions().get(title) for title in titles)
            cells = [
                wordings[name].advice(group.best.result.x),
                shared.amount(group.best.estimate.value, group.risk),
                *(shared.listed(other.result.x) if other else "" for other in others),
                f"{size:,}",
            ]
        else:
            cells = ["No decision: see the warning.", *[""] * (len(titles) + 2)]
        rows.append([printable(name), *cells])
    key = _PLUG_IN
    if first.best.estimate:
        key = f"{shared.example(first_name, first.risk, first.best.estimate.value)} {key}"
    return [*table(rows), "", *wrapped(key)]


def comparison(found: bx.Comparison, wording: Wording) -> list[str]:
    """A column for each decision, from the plug-in to the most cautious."""
    names = ["minimizes", *coordinates(wording.named(found.results[0].x))]
    columns, notes = [], []
    for row, (label, result) in enumerate(zip(found.labels, found.results, strict=True)):
        cells = [label, *_cells(Decision(result, None), wording, None)]
        for scores in (found.mean, found.mean_change, found.tail, found.tail_change):
            cells.append(_with_reach(scores[row], wording))
        columns.append(cells)
        if result.status == bx.Status.OUT_OF_BUDGET:
            notes.append(f"{label}: {result.status.message}")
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

    def saving(value: float, low: float, high: float) -> str:
        precision = max(high - low, high / 10)
        about, least, most = (wording.size(end, precision) for end in (value, low, high))
        if not low > 0:
            return f"would bring no clear saving ({least} to {most}{wording.period})."
        return f"would save about {about}{wording.period} ({least} to {most})."

    def knowing(name: object, estimate: bx.Estimate) -> str:
        name = name if isinstance(name, str) else f"input {name}"
        return f"Knowing {name} exactly {saving(estimate.value, estimate.low, estimate.high)}"

    lines = [f"Today's decision: {wording.advice(information.x)}", ""]
    if found.data is None:
        lines.append("To value further data, give the Problem observe= or imagine=.")
    else:
        rows = zip(found.sizes, found.data.value, found.data.low, found.data.high, strict=True)
        lines += [f"{size:,} more {wording.unit} {saving(*ends)}" for size, *ends in rows]
    inputs = sorted(information.inputs.items(), key=lambda item: -float(item[1].value))
    if all(estimate is not information.total for _, estimate in inputs):
        lines.append(knowing("every input", information.total))
    lines += [knowing(name, estimate) for name, estimate in inputs]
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


def backtests(found: dict[str, Backtest], by: str, wording: Wording) -> list[str]:
    """A verdict and a table for each group, with one key."""
    lines = []
    for name, test in found.items():
        rows = (f"  {line}" for line in _backtest_table(test, wording))
        lines += [f"{by} {name}: {wording.verdict(test)}", *rows, ""]
    lines += _backtest_key(max(found.values(), key=lambda test: test.firsts[-1]), wording)
    if len({(test.window, test.horizon, len(test.firsts)) for test in found.values()}) > 1:
        lines.append("Those sizes are the longest group's, and --json has each group's.")
    return lines


def change_cells(found: Backtest, wording: Wording) -> list[tuple[str, str]]:
    """Each way's change from the plug-in, and its interval. The plug-in's own cells are empty."""
    change = found.change
    _, *others = zip(change.value, change.low, change.high, strict=True)
    estimates = (bx.Estimate(value, low, high, 0) for value, low, high in others)
    return [("", ""), *map(wording.interval, estimates)]


def _backtest_table(found: Backtest, wording: Wording) -> list[str]:
    """A row for each way of deciding."""
    noun = wording.noun + wording.period
    rows = [("minimizes", noun, "worst tenth", "promises broken", "change", "95% interval")]
    for way, change in enumerate(change_cells(found, wording)):
        scores = wording.amount(found.cost[way]), wording.amount(found.worst[way])
        rows.append((found.labels[way], *scores, f"{found.exceeded[way]:.0%}", *change))
    return table(rows)


def _backtest_key(found: Backtest, wording: Wording) -> list[str]:
    return wrapped(
        f"In each of {counted(len(found.firsts), 'window')}, the decision came from "
        f"{found.window:,} {wording.unit} alone, and was scored on the next {found.horizon:,}. "
        f"{_PLUG_IN} Mean allows for doubt about the data, CVaR guards the {wording.noun} against "
        "it, and Regret guards against having chosen badly. A promise is broken when a window "
        f"goes worse than the {wording.noun} that was reported. The change is from the plug-in."
    )


def _cells(decision: Decision, wording: Wording, risk: bx.Risk | None) -> list[str]:
    result, estimate = decision
    values, errors = (coordinates(tree).values() for tree in (result.x, result.error))
    largest = max(map(abs, values))
    return [
        *(_coordinate(*pair, largest) for pair in zip(values, errors, strict=True)),
        *(wording.interval(estimate, risk) if estimate else ()),
    ]


def _coordinate(value: float, error: float, largest: float) -> str:
    """A value with its error, unless that is past the third digit, or both are only rounding."""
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
