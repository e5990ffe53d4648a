"""`solve` and `backtest` with --ahead."""

import argparse
import dataclasses
from collections.abc import Iterable

import jax
import numpy as np

import brojax as bx
from brojax.base.text import counted, figure, printable, table
from brojax.cli import as_json, messages, report
from brojax.cli.answer import Answer, chosen_risk
from brojax.cli.as_json import Json
from brojax.cli.wording import Wording
from brojax.problems import Orders, OrdersBacktest, backtest_ahead, newsvendor, order_ahead
from brojax.tables import Table

_MOST = 200  # Items in a report. The sheet and the JSON have them all.


def answer(args: argparse.Namespace, sales: Table, options: Json) -> tuple[Answer, str]:
    """The command's answer, and how the table of sales was read."""
    risk, asked = chosen_risk(args)
    flags = {name: getattr(args, name) for name in ("by", "last", "budget")}
    flags |= options | {"using": args.using or (), "pool": bool(args.pool), "risk": risk}
    key, wording = jax.random.key(args.seed), Wording(newsvendor.problem())
    wording.labels = ()  # A decision here is a list of orders.
    if args.command == "solve":
        messages.progress("Solving")
        orders = order_ahead(key, sales, args.ahead, **flags)
        found, reading = _solved(orders, wording), orders.history.reading
    else:
        sizes = {"window": args.window, "horizon": args.horizon}
        test = backtest_ahead(key, sales, args.ahead, **sizes, **flags)
        found, reading = _tested(test, wording), test.reading
    asked |= {"ahead": args.ahead, "using": args.using}
    if "groups" in found.record:
        asked["by"] = args.by or "item"
    return found._replace(record=asked | found.record), reading


def _solved(orders: Orders, wording: Wording) -> Answer:
    first, last = orders.dates[[0, -1]]
    opening = f"Orders for {first} to {last}" if last > first else f"Orders for {first}"
    total = orders.estimate.value.sum()
    if isinstance(orders.risk, bx.Mean):
        figures = f"The expected profit is {figure(-total)} in all."
    else:
        heading = wording.heading(orders.risk)
        figures = f"Added up, ‘{heading}’ comes to {wording.amount(total, orders.risk)}."
    promised = f"A cautious profit to promise is {figure(-orders.promised.sum())}"
    if len(orders.items) > 1:
        figures += f" {promised}: the sum of what each item makes or beats 9 times in 10."
    else:
        figures += f" {promised}, which these orders make or beat 9 times in 10."
    lines = [f"{opening}:", "", *(orders.lines(_MOST) if orders.history.by else _by_day(orders))]
    lines += ["", *report.wrapped(figures)]
    if orders.history.by:
        lines.append("--out FILE gives each order's profit and range of demand.")
    if orders.faults:
        lines.append(f"{counted(len(orders.faults), 'item')} had a fault: see the warnings.")
    records = {name: _item(orders, item) for item, name in enumerate(orders.items)}
    record = _grouped(records, orders.history.items.items()) if orders.history.by else records[""]
    return Answer(lines, record, orders, wording, sheet=orders.rows)


def _by_day(orders: Orders) -> list[str]:
    rows = [("date", "order", "demand, on 8 days in 10")]
    for day, date in enumerate(orders.dates.tolist()):
        demand = f"{figure(orders.low[0, day])} to {figure(orders.high[0, day])}"
        if orders.closed[0, day]:
            demand = "closed"
        rows.append((f"{date:%a} {date}", figure(orders.x[0, day]), demand))
    return table(rows)


def _item(orders: Orders, item: int) -> Json:
    """The JSON of one item."""

    def numbers(day: int, **arrays: np.ndarray) -> Json:
        return {name: as_json.number(values[item, day]) for name, values in arrays.items()}

    risk = orders.estimate
    days = [
        {
            "date": str(date),
            **numbers(day, x=orders.x, error=orders.error),
            "estimate": numbers(day, value=risk.value, low=risk.low, high=risk.high),
            "demand": numbers(day, low=orders.low, median=orders.median, high=orders.high),
            "closed": bool(orders.closed[item, day]),
        }
        for day, date in enumerate(orders.dates)
    ]
    status = bx.Status.CONVERGED if orders.converged[item].all() else bx.Status.OUT_OF_BUDGET
    cost, price = orders.history.prices[item, -len(days)].tolist()
    promised = as_json.number(orders.promised[item])
    return {"status": str(status), "cost": cost, "price": price, "promised": promised, "days": days}


def _grouped(records: dict[str, Json], items: Iterable[tuple[str, object]]) -> Json:
    """The JSON of all `items`, each of which is a name with its fault or None."""
    failed: Json = {"x": None, "days": [], "status": "failed"}
    groups = {
        name: failed | {"fault": str(fault)} if fault else records[name] for name, fault in items
    }
    return {"groups": groups}


def _tested(test: OrdersBacktest, wording: Wording) -> Answer:
    scores = test.scores()
    rows = [("orders from", "profit a day", "too much or too little", "change", "95% interval")]
    for way, change in enumerate(report.change_cells(scores, wording)):
        cells = wording.amount(scores.cost[way]), figure(test.mismatch[way])
        rows.append((test.labels[way], *cells, *change))
    key = (
        f"In each of {counted(len(scores.firsts), 'window')}, the orders came from "
        f"{counted(test.window, 'day')} alone, and were scored on the next {test.sold.shape[-1]}. "
        "The plug-in is one order for every day, from the last 28. The eight weeks' rule is each "
        "weekday's mean over eight weeks, with a margin. ‘Too much or too little’ is the profit "
        "lost a day by not knowing demand. The change in profit is from the plug-in."
    )
    if np.isfinite(test.covered):
        key += f" Sales fell within their 80% range on {test.covered:.0%} of days."
    if np.isfinite(test.broken):
        key += f" An item's promised profit was missed in {test.broken:.0%} of windows."
    lines = [wording.verdict(scores), "", *table(rows), ""]
    record = _scored(test, wording)
    if test.by:
        items = {name: test.item(name) for name in test.items}
        each = [(printable(name), *map(figure, item.mismatch)) for name, item in items.items()]
        head = printable(" / ".join(test.by)), *test.labels
        lines += ["Too much or too little, for each:", *table([head, *each[:_MOST]]), ""]
        records = {name: _scored(item, wording) for name, item in items.items()}
        record |= _grouped(records, (dict.fromkeys(items) | test.faults).items())
    return Answer([*lines, *report.wrapped(key)], record, scores, wording)


def _scored(test: OrdersBacktest, wording: Wording) -> Json:
    if not len((scores := test.scores()).firsts):
        return {"x": None, "status": "failed", "fault": "It has no known sales on a scored day."}
    if len(test.items) > 1:  # Each item's own record has its orders.
        scores = dataclasses.replace(scores, x=([],) * len(test.labels))
    record = as_json.backtest(scores, wording)
    for way, mismatch in zip(record["decisions"], test.mismatch, strict=True):
        way["mismatch"] = as_json.number(mismatch)
    return record | {name: as_json.number(getattr(test, name)) for name in ("covered", "broken")}
