"""`solve` and `backtest` with --ahead."""

import argparse
import dataclasses
from typing import Any

import jax
import numpy as np

import brojax as bx
from brojax.base.text import counted, figure, printable, table
from brojax.cli import as_json, messages, report
from brojax.cli.answer import Answer, chosen_risk
from brojax.cli.wording import Wording
from brojax.problems import Orders, OrdersBacktest, backtest_ahead, newsvendor, order_ahead

_MOST = 200  # Items in a report. The sheet and the JSON have them all.


def answer(args: argparse.Namespace, sales: Any, options: dict[str, Any]) -> tuple[Answer, str]:
    """The command's answer, and how the table of sales was read."""
    risk, named = chosen_risk(args)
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
    named |= {"ahead": args.ahead, "using": args.using}
    if "groups" in found.record:
        named["by"] = args.by or "item"
    return found._replace(record=named | found.record), reading


def _solved(orders: Orders, wording: Wording) -> Answer:
    first, last = orders.dates[[0, -1]]
    opening = f"Orders for {first}" + f" to {last}" * bool(last > first)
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
    records = {name: _item(orders, n) for n, name in enumerate(orders.items)}
    record = _grouped(records, orders.history.items) if orders.history.by else records[""]
    return Answer(lines, record, ("orders", orders), orders.rows)


def _by_day(orders: Orders) -> list[str]:
    rows = [("date", "order", "demand, on 8 days in 10")]
    for n, date in enumerate(orders.dates.tolist()):
        x, low, high = (figure(own[0, n]) for own in (orders.x, orders.low, orders.high))
        demand = "closed" if orders.closed[0, n] else f"{low} to {high}"
        rows.append((f"{date:%a} {date}", x, demand))
    return table(rows)


def _item(orders: Orders, n: int) -> dict[str, Any]:
    def own(values: np.ndarray, day: int) -> float | None:
        return as_json.number(values[n, day])

    days = [
        {
            "date": str(date),
            "x": own(orders.x, day),
            "error": own(orders.error, day),
            "estimate": {
                e: own(getattr(orders.estimate, e), day) for e in ("value", "low", "high")
            },
            "demand": {end: own(getattr(orders, end), day) for end in ("low", "median", "high")},
            "closed": bool(orders.closed[n, day]),
        }
        for day, date in enumerate(orders.dates)
    ]
    status = bx.Status.CONVERGED if orders.converged[n].all() else bx.Status.OUT_OF_BUDGET
    cost, price = orders.history.prices[n, -len(days)].tolist()
    promised = as_json.number(orders.promised[n])
    return {"status": str(status), "cost": cost, "price": price, "promised": promised, "days": days}


def _grouped(records: dict[str, Any], faults: dict[Any, Any]) -> dict[str, Any]:
    """With a record for each item's fault too."""
    failed: dict[str, Any] = {"x": None, "days": [], "status": "failed"}
    return {
        "groups": {
            name: failed | {"fault": str(fault)} if fault else records[name]
            for name, fault in faults.items()
        }
    }


def _tested(test: OrdersBacktest, wording: Wording) -> Answer:
    scores = test.scores()
    rows = [("orders from", "profit a day", "too much or too little", "change", "95% interval")]
    change = scores.change
    for n, label in enumerate(test.labels):
        own = wording.interval(bx.Estimate(change.value[n], change.low[n], change.high[n], 0))
        cells = wording.amount(scores.cost[n]), figure(test.mismatch[n])
        rows.append((label, *cells, *(own if n else ("", ""))))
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
        each = [(printable(name), *map(figure, own.mismatch)) for name, own in items.items()]
        head = printable(" / ".join(test.by)), *test.labels
        lines += ["Too much or too little, for each:", *table([head, *each[:_MOST]]), ""]
        records = {name: _scored(own, wording) for name, own in items.items()}
        record |= _grouped(records, dict.fromkeys(items) | test.faults)
    return Answer([*lines, *report.wrapped(key)], record, ("backtests", {"": scores}, wording))


def _scored(test: OrdersBacktest, wording: Wording) -> dict[str, Any]:
    if not len((scores := test.scores()).firsts):
        return {"x": None, "status": "failed", "fault": "It has no known sales on a scored day."}
    if len(test.items) > 1:  # Each item's own record has its orders.
        scores = dataclasses.replace(scores, x=([],) * len(test.labels))
    record = as_json.backtest(scores, wording)
    for way, mismatch in zip(record["decisions"], test.mismatch, strict=True):
        way["mismatch"] = as_json.number(mismatch)
    return record | {name: as_json.number(getattr(test, name)) for name in ("covered", "broken")}
