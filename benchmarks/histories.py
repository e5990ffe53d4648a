"""How right the checks, the rush, stock-outs, groups and backtests are, on made-up histories."""

import importlib
import itertools
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import brojax as bx
from benchmarks.files import answer, in_groups, independent, write
from benchmarks.report import Rows
from brojax.problems.backtesting import overlapping_reach
from brojax.records.patterns import LEVEL
from brojax.records.record import Record
from brojax.tables import read_table

_SHAPES = {
    "counts": lambda rng, n: rng.negative_binomial(5, 0.2, n),
    "mostly zero": lambda rng, n: rng.poisson(0.4, n),
    "long tail": lambda rng, n: rng.lognormal(2, 1.2, n),
    "exponential": lambda rng, n: rng.exponential(5, n),
}


def _warns(problem: str, values: np.ndarray) -> bool:
    names = ("gap", "service") if problem == "queue" else tuple(map(str, range(values.shape[1])))
    record = Record(1.0 * values, names, np.arange(len(values)), brief=True)
    module = importlib.import_module(f"brojax.problems.{problem}")
    return bool(module.problem(record).check(LEVEL))


def patterns(files: int = 400) -> Rows:
    """The share of files that get a warning, without a pattern and with one."""
    found = []
    for rows in (28, 100, 700):
        rng, days = np.random.default_rng(rows), np.arange(rows)
        draws: dict[tuple[str, str], Any] = {}
        for name, draw in _SHAPES.items():
            draws["newsvendor", name] = lambda r, n, f=draw: np.c_[f(r, n), np.zeros(n)]
            draws["queue", name] = lambda r, n, f=draw: np.c_[f(r, n), r.gamma(2, 2, n)]
        draws["portfolio", "5 assets"] = lambda r, n: r.standard_t(4, (n, 5))
        for name, mean in (
            ("rises by half", 20 + 10 * days / rows),
            ("weekends double", 20 + 20 * (days % 7 > 4)),
        ):
            draws["newsvendor", name] = lambda r, n, m=mean: np.c_[r.poisson(m), np.zeros(n)]
        for (problem, name), draw in draws.items():
            share = np.mean([_warns(problem, draw(rng, rows)) for _ in range(files)])
            found.append({"rows": rows, "problem": problem, "data": name, "warned %": 100 * share})
    return found


def replayed(gaps: np.ndarray, services: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The queue's cost at each rate, customer by customer."""
    sojourn, total = np.zeros(len(rates)), np.zeros(len(rates))
    for gap, service in zip(gaps, services / services.mean(), strict=True):
        sojourn = np.maximum(sojourn - gap, 0) + service / rates
        total += sojourn
    return total / gaps.sum() + 2 * rates * services.mean()


def rushes(seeds: int = 10) -> Rows:
    """The decision, replayed on its file's own arrivals."""
    minutes = np.arange(600)
    days = {
        "a lunch rush": (0.1 + 0.9 * (abs(minutes - 200) < 60), 1),
        "the same for 10 days": (0.1 + 0.9 * (abs(minutes - 200) < 60), 10),
        "two smooth peaks, 3 days": (0.1 + 0.7 * np.sin(minutes * np.pi / 300) ** 4, 3),
        "a mild rush, 100 customers": (0.12 + 0.24 * (abs(minutes - 200) < 60), 1),
        "a short burst": (0.2 + 3.0 * (abs(minutes - 300) < 10), 1),
    }
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for (name, (rates, count)), risk in itertools.product(days.items(), ("cvar:0.9", "mean")):
            excess, reported = [], []
            for rng in map(np.random.default_rng, range(seeds)):
                starts = np.arange(600 * count).repeat(rng.poisson(np.tile(rates, count)))
                gaps = np.diff(np.sort(starts + rng.random(len(starts))))
                services = rng.gamma(2, 1, len(gaps))
                path = write(Path(folder, "queue.csv"), gap=gaps, service=services)
                solved = answer("solve", "queue", "--data", path, "--risk", risk)
                costs = replayed(gaps, services, np.r_[solved["x"], np.geomspace(0.1, 10, 400)])
                excess.append(100 * (costs[0] / costs.min() - 1))
                reported.append(solved["estimate"]["value"] / costs[0])
            ends = f"{min(reported):.2f} to {max(reported):.2f}"
            row = {"worst excess %": max(excess), "reported / replayed": ends}
            found.append({"day": name, "risk": risk} | row)
    return found


def stock_outs() -> Rows:
    """The order under the mean, at cost 3 and price 12, from 500 days."""
    rng, found = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        for name in ("counts", "long tail", "exponential"):
            demand = _SHAPES[name](rng, 500)
            middle = np.median(demand)
            stocks = {
                "the median": np.full(500, middle),
                "varying": middle * rng.uniform(0.5, 2.5, 500),
            }
            for kind, stock in stocks.items():
                stock = stock.round() if name == "counts" else stock
                columns = {"sold": np.minimum(demand, stock), "had": stock, "wanted": demand}
                words = "solve", "newsvendor", "--data", write(Path(folder, "days.csv"), **columns)
                flags = {
                    "sales alone": ["--column=sold"],
                    "with --stock": ["--column=sold", "--stock=had"],
                    "true demand": ["--column=wanted"],
                }
                orders = {
                    title: answer(*words, "--cost=3", "--price=12", "--risk=mean", *extra)["x"]
                    for title, extra in flags.items()
                }
                found.append({"demand": name, "stock": kind} | orders)
    return found


def groups(count: int = 12) -> Rows:
    """Groups that are solved together, beside a full solve of each."""
    found, key = [], jax.random.key(1)
    with tempfile.TemporaryDirectory() as folder:
        for name in ("newsvendor", "inventory", "portfolio", "queue"):
            path = write(Path(folder, "shops.csv"), **(columns := in_groups(name, count, 60)))
            excess, misses = [], []
            for shop, solved in answer("solve", name, "--data", path, "--by=shop")[
                "groups"
            ].items():
                rows = {
                    n: v[columns["shop"] == int(shop)] for n, v in columns.items() if n != "shop"
                }
                table = read_table(write(Path(folder, "one.csv"), **rows))
                problem = importlib.import_module(f"brojax.problems.{name}").problem(table)
                settings = problem.posterior, bx.CVaR(0.9)
                best = bx.minimize(
                    key, problem.simulate, problem.start, *settings, problem.constraint
                )
                x = np.array(
                    [*solved["x"].values()] if isinstance(solved["x"], dict) else solved["x"], float
                )
                ours, least = (
                    bx.evaluate(key, problem.simulate, v, *settings).value for v in (x, best.x)
                )
                # A portfolio's risk is near zero, so its scale is one mean's standard error.
                scale = problem.posterior.std(0).mean() if name == "portfolio" else abs(least)
                excess.append(float(100 * (ours - least) / scale))
                misses.append(float(100 * abs(solved["estimate"]["value"] - ours) / scale))
            row = {"mean excess risk %": np.mean(excess), "worst %": max(excess)}
            found.append({"problem": name} | row | {"worst reported miss %": max(misses)})
    return found


def backtests() -> Rows:
    """The plug-in's row beside NumPy's, and how often intervals hold a known difference."""
    found: Rows = []
    rng, window, horizon = np.random.default_rng(0), 30, 10
    firsts = np.arange(window, 1021, horizon)
    with tempfile.TemporaryDirectory() as folder:
        for name in ("counts", "long tail", "portfolio"):
            problem = name if name == "portfolio" else "newsvendor"
            columns = (
                independent(name, 1030, 0)
                if name == problem
                else {"demand": _SHAPES[name](rng, 1030)}
            )
            data, costs = np.column_stack(list(columns.values())), []
            for past, later in ((data[n - window : n], data[n : n + horizon]) for n in firsts):
                order = np.quantile(past, 4 / 9, method="inverted_cdf")
                sold = 5 * order - 9 * np.minimum(order, later).mean()
                costs.append(-later[:, past.mean(0).argmax()].mean() if name == problem else sold)
            path = write(Path(folder, "history.csv"), **columns)
            ours = answer(
                "backtest", problem, "--data", path, "--window", window, "--horizon", horizon
            )
            miss = ours["decisions"][0]["cost"] / np.mean(costs) - 1
            found.append({"data": name, "plug-in's miss %": 100 * abs(miss)})
    for count, overlap in ((15, 5), (20, 1), (20, 4), (100, 4), (100, 14), (400, 28)):
        noise = rng.standard_normal((4000, count + overlap))  # Each window shares all of its luck.
        series = np.lib.stride_tricks.sliding_window_view(noise, overlap + 1, 1).mean(-1)
        held = {
            title: 100 * np.mean(np.abs(changes.mean(1)) < overlapping_reach(changes, overlap))
            for title, changes in (("held %, all shared", series), ("none", noise[:, :count]))
        }
        found.append({"windows": count, "window / horizon": overlap} | held)
    return found
