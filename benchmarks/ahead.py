"""How good orders for the coming days are: `python -m benchmarks.ahead STUDY [FOLDER]`.

FOLDER holds restaurant_demand.csv, restaurant_weather.csv and retail_sales.csv. Orders are for 7
days, at cost 1 and price 4. A score is the cost of ordering too much or too little, over that of
the eight weeks' rule. AutoETS needs the extra `forecasts`.
"""

import argparse
import functools
import itertools
import statistics
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.report import Rows, tables
from benchmarks.speed.clock import measure
from benchmarks.speed.waiting import process_seconds
from brojax.problems import OrdersBacktest, backtest_ahead, order_ahead

_COST, _PRICE, _DAYS, _HISTORY = 1.0, 4.0, 7, 182
_FRACTILE = 1 - _COST / _PRICE
_CUT_OFFS = 48  # At least, in each half.
_MONEY: dict[str, Any] = {"cost": _COST, "price": _PRICE}


class Sales(NamedTuple):
    """A real history with the columns date, item and sold, and others that are known beforehand."""

    name: str
    frame: pd.DataFrame
    known: list[str]


def real_sales(folder: Path) -> Iterator[Sales]:
    demand, weather, retail = (
        pd.read_csv(folder / f"{name}.csv")
        for name in ("restaurant_demand", "restaurant_weather", "retail_sales")
    )
    long = demand.melt(["date", "is_closed"], var_name="item", value_name="sold")
    yield Sales("restaurant", long.merge(weather), list(weather.columns[1:]))
    retail = retail.rename(columns={"unique_id": "item", "ds": "date", "y": "sold"})
    yield Sales(
        "retail", retail, [column for column in retail if column.startswith(("sell", "event"))]
    )


def scored(sales: Sales, half: int, days: int, using: list[str], seed: int) -> OrdersBacktest:
    """On one half of the cut-off dates, which are the same for any days of history."""
    dates = np.unique(sales.frame["date"])
    first, *_, last = np.array_split(np.arange(_HISTORY, len(dates) - _DAYS + 1), 2)[half]
    step = (last - first) // _CUT_OFFS
    step -= step % 7 == 0  # So that cut-offs fall on every weekday.
    frame = sales.frame[sales.frame["date"].isin(dates[first - days : last + _DAYS])]
    flags = {"by": "item", "column": "sold", "using": using, "window": days, "horizon": step}
    return backtest_ahead(
        jax.random.key(seed), frame[["date", "item", "sold", *using]], _DAYS, **flags, **_MONEY
    )


def auto_ets(sales: Sales, test: OrdersBacktest) -> np.ndarray:
    """Its orders on the same days: the upper end of its 50% interval, and 0 on a closing day."""
    from statsforecast.models import AutoETS

    wide = sales.frame.pivot(index="date", columns="item", values="sold")[test.items]
    firsts, x = wide.index.searchsorted(test.dates[:, 0].astype(str)), np.zeros_like(test.sold)
    for (n, name), (k, first) in itertools.product(enumerate(test.items), enumerate(firsts)):
        past = wide[name].to_numpy(float)[first - test.window : first]
        x[n, k] = AutoETS(season_length=7).forecast(past, _DAYS, level=[50])["hi-50"]
    return x.clip(0).round()


def _losses(test: OrdersBacktest, x: np.ndarray) -> np.ndarray:
    """By cut-off date."""
    return np.nansum(
        np.maximum(_COST * (x - test.sold), (_PRICE - _COST) * (test.sold - x)), (0, 2)
    )


def real(folder: Path, half: int, seed: int) -> Rows:
    """Each history from 2 to 26 weeks, and from 26 with its own columns and with noise."""
    rows: Rows = []
    for sales in real_sales(folder):
        dates, days = np.unique(sales.frame["date"], return_inverse=True)
        draws = np.random.default_rng(seed).normal(size=(10, len(dates)))[:, days]
        noise = {f"noise {n}": column for n, column in enumerate(draws)}
        sales = sales._replace(frame=sales.frame.assign(**noise))
        cases = [(weeks, "", list[str]()) for weeks in (2, 4, 8, 26)]
        for weeks, name, using in [*cases, (26, "its own", sales.known), (26, "noise", [*noise])]:
            test = scored(sales, half, 7 * weeks, using, seed)
            if not using:
                ets = _losses(test, auto_ets(sales, test) * np.isfinite(test.low))
            flat, rule, ours = (_losses(test, x) for x in test.x)
            rows.append(
                {"data": sales.name, "weeks": weeks, "columns": name, "cut-offs": len(rule)}
                | {"plug-in": flat.sum() / rule.sum(), "AutoETS": ets.sum() / rule.sum()}
                | {"brojax": ours.sum() / rule.sum(), "its cost": ours.mean() / _DAYS}
                | {"in the 80% range": test.covered, "promises broken": test.broken}
            )
    return rows


def made_up(seed: int, items: int, days: int, level: float) -> tuple[pd.DataFrame, np.ndarray]:
    """Poisson sales that follow the weekday, the heat and offers, and each day's best order."""
    rng, length = np.random.default_rng(seed), days + _DAYS
    heat, offer = rng.normal(18, 6, length), rng.random((items, length)) < 0.2
    weekdays = np.log([0.8, 0.8, 0.9, 1, 1.3, 1.6, 0.7])[np.arange(length) % 7]
    effects = rng.uniform(-0.02, 0.03, (items, 1)) * (heat - 18)
    mean = level * np.exp(weekdays + effects + rng.uniform(0.1, 0.5, (items, 1)) * offer)
    sold = np.where(np.arange(length) < days, rng.poisson(mean), np.nan)
    frame = {
        "date": np.tile(np.datetime64("2026-01-05") + np.arange(length), items),
        "item": np.repeat([f"item {n:05}" for n in range(items)], length),
        "sold": sold.ravel(),
        "heat": np.tile(heat, items),
        "offer": offer.ravel(),
    }
    return pd.DataFrame(frame), stats.poisson.ppf(_FRACTILE, mean[:, days:])


def known_effects(first_seed: int) -> Rows:
    """From 20 weeks, over 40 seeds: how far each order is from the best."""
    rows: Rows = []
    for items, level in itertools.product((1, 5), (20, 100, 1000)):
        errors = []
        for seed in range(first_seed, first_seed + 40):
            frame, best = made_up(seed, items, 140, level)
            flags: dict[str, Any] = {"by": "item", "column": "sold", "using": ["heat", "offer"]}
            found = order_ahead(jax.random.key(seed), frame, _DAYS, **flags, **_MONEY)
            errors.append(100 * abs(found.x / best - 1))
        rows.append(
            {"items": items, "usual sales": level, "mean error %": np.mean(errors)}
            | {"worst %": np.max(errors), "within 10%": np.mean(np.less_equal(errors, 10 + 1e-9))}
        )
    return rows


def scale() -> Rows:
    """Warm time and NumPy's peak memory for one call, over those for one item by 26 weeks."""

    def order(frame: pd.DataFrame, seed: int) -> Any:
        return order_ahead(jax.random.key(seed), frame, _DAYS, by="item", column="sold", **_MONEY)

    found = {}
    for items, weeks in (1, 26), (250, 26), (1000, 26), (4000, 26), (1000, 52), (1000, 104):
        call = functools.partial(order, made_up(0, items, 7 * weeks, 20)[0])
        seconds = measure(call, 1).seconds
        tracemalloc.start()
        call(0)
        found[items, weeks] = np.array([seconds, tracemalloc.get_traced_memory()[1]])
        tracemalloc.stop()
    return [
        dict(zip(("items", "weeks", "time", "memory"), (*size, *cost / found[1, 26]), strict=True))
        for size, cost in found.items()
    ]


def command(repeats: int = 3) -> Rows:
    """The whole command with a warm cache, for 1,000 items by 26 weeks over one item."""
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_ENABLE_COMPILATION_CACHE": "true", "JAX_COMPILATION_CACHE_DIR": folder}
        flags = f"-m brojax solve newsvendor --by item --column sold --ahead {_DAYS}".split()
        seconds = []
        for items in 1, 1000:
            data = Path(folder, f"{items}.csv")
            made_up(0, items, _HISTORY, 20)[0].to_csv(data, index=False)
            paths = f"--data={data}", f"--out={Path(folder, 'orders.csv')}"
            _, *warm = (process_seconds(*flags, *paths, **cache) for _ in range(repeats + 1))
            seconds.append(statistics.median(warm))
    return [{"seconds for one item": seconds[0], "1,000 items over one": seconds[1] / seconds[0]}]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ahead", description=__doc__)
    parser.add_argument("study", choices=["real", "made-up", "scale", "command"])
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    parser.add_argument("--held-out", action="store_true", help="the later dates, and other seeds")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    half, seed = int(options.held_out), 1000 * options.held_out
    studies: dict[str, Callable[[], Rows]] = {
        "real": functools.partial(real, options.folder, half, seed),
        "made-up": functools.partial(known_effects, seed),
        "scale": scale,
        "command": command,
    }
    print(tables(studies[options.study](), 4))
