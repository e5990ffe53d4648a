import contextlib
import functools
import importlib
import inspect
import io
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import brojax as bx
from benchmarks import exact
from benchmarks.files import in_groups, independent, write
from brojax.cli import cache, loading, main, solving, zeros
from brojax.cli.catalog import OPTIONS, PROBLEMS, flag
from brojax.problems import Problem, newsvendor

OWN = """
import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import brojax as bx
from brojax.problems import Problem

print("chatter")

def bowl(key, x, theta):
    return jnp.sum((x - theta - jax.random.normal(key, (2,))) ** 2)

def waits(times):
    numpyro.sample("times", dist.Exponential(numpyro.sample("rate", dist.Gamma(1, 1))), obs=times)

def centres(table):
    known = [[table.numbers(name).mean() for name in table.columns]]
    return Problem(bowl, jnp.array([0, 0]), posterior=known, labels=LABELS)

finished = Problem(bowl, 5, posterior=[2.0])
crossed = lambda: Problem(bowl, 5, bx.Box(9, 1), posterior=[2.0])
unequal = lambda: Problem(bowl, 5, posterior={"a": [1.0, 2.0], "b": [1.0]})
vector = lambda: Problem(lambda key, x, theta: jnp.stack([x, x]), 5, posterior=[2.0])
impossible = lambda: Problem(bowl, 5, model=waits, data=jnp.array([1.0, -2.0, 3.0]))
no_theta = lambda: Problem(bowl, 5)
faulty = lambda: 1 / 0
number = 3
"""
LABELS = ["zebra", "\x1b[2J$\\frac$"]
FILES = {
    "own.py": f"{LABELS = }{OWN}",
    "exits.py": "raise SystemExit",
    "broken.py": "def f(:",
    "centres.csv": "a,b\n2,-1\n4,-3\n",
    "huge.csv": "a,b\n1e30,1\n",
    "negative.csv": "1\n-2\n3\n",
    "zeros.csv": "gap,service\n0,1\n0,2\n",
    "empty.csv": "",
    "header.csv": "side,price,gap\n",
    "sides.csv": "side,price,gap\nbuyer,10,0.1\n",
    "gaps.csv": "side,price,gap\ncustomer,10,1\ncustomer,10,-2\nprovider,10,3\n",
    "instant.csv": "side,price,gap\ncustomer,10,0\n",
    "paper.csv": "side,price,gap\n"
    + "".join(
        f"{side},10,{total * share / 55}\n"
        for share in range(1, 11)
        for side, total in zip(("customer", "provider"), exact.PAPER_TOTALS, strict=True)
    ),
}
ROOT = Path(__file__).parents[2]
TILL = ROOT / "docs" / "till.csv"
AHEAD = f"newsvendor --data {TILL} --by item --ahead 7 --cost Cost --price Price"
OWN_SOLVE = "solve own.py:centres --data centres.csv --risk mean --budget 20000"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


class Terminal(io.StringIO):
    def isatty(self):
        return True


def run(line, *more, stream=io.StringIO):
    with contextlib.redirect_stdout(stream()) as out, contextlib.redirect_stderr(stream()) as err:
        status = main([*line.split(), *more])
    return Outcome(status, out.getvalue(), err.getvalue())


def answer(line):
    status, out, err = run(line, "--json")
    assert status == 0, err
    return json.loads(out)


@pytest.fixture(scope="module", autouse=True)
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("command")
    for name, text in FILES.items():
        (folder / name).write_text(text)
    with contextlib.chdir(folder):
        yield folder


@pytest.fixture(scope="module")
def market():
    return answer("solve market --data paper.csv --risk cvar:0.7")


@pytest.fixture(scope="module")
def one_import():
    """Import each file once, so that its simulator compiles once."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loading, "_import", functools.cache(loading._import))
        yield


def test_the_market_price_is_the_exact_one(market):
    assert market["x"] == pytest.approx(20.969, abs=0.15)
    assert (market["risk"], market["status"], market["warnings"]) == ("cvar:0.7", "converged", [])


def test_the_market_risks_are_the_exact_ones(market):
    for decision in (market, market["plug_in"]):
        value, low, high = decision["estimate"].values()
        assert abs(value - exact.Market().risk(decision["x"], "cvar", 0.7)) < high - low


def test_the_plug_in_price_is_best_under_the_best_fit(market):
    # The customers' likelihood peaks below the prior's lower end.
    provider = np.arctanh(10 / exact.PAPER_TOTALS[1] / 20) / 5
    best, _ = exact.minimum(lambda x: exact.market_cost(x, 0.01, provider), np.arange(50, 300, 10))
    assert market["plug_in"]["x"] == pytest.approx(best, rel=0.01)


def test_the_example_says_so_and_prints_both_decisions(market):
    status, out, err = run("solve market --risk cvar:0.7", stream=Terminal)
    assert status == 0
    assert "built-in example" in err and "Solving" in err
    assert "plug-in" in out and "95% interval" in out
    prices = re.search(r"price +([\d.]+)(?: ± \S+)? +([\d.]+)", out).groups()
    np.testing.assert_allclose(np.double(prices), [market["x"], market["plug_in"]["x"]], rtol=0.005)


def test_compare_gives_the_same_rows_as_json_text_and_picture(one_import, files):
    line = "compare own.py:centres --data centres.csv --alphas 0.75 --budget 20000"
    rows = answer(line)["decisions"]
    assert [row["label"] for row in rows] == ["plug-in", "Mean()", "CVaR(0.75)"]
    for row in rows:  # θ is known, so they all agree.
        assert list(row["x"].values()) == pytest.approx([3, -2], abs=0.05)
        assert [row["mean"]["value"], row["tail"]["value"]] == pytest.approx([2, 2], abs=0.1)
    status, out, _ = run(line, "--plot", "tradeoff.png")
    assert status == 0 and "zebra" in out and "CVaR(0.75)" in out and "\x1b" not in out
    assert (files / "tradeoff.png").read_bytes().startswith(b"\x89PNG")


def test_an_own_problem_gives_clean_json_with_labels_in_order(one_import):
    x = answer(OWN_SOLVE)["x"]
    assert list(x) == LABELS
    assert list(x.values()) == pytest.approx([3, -2], abs=0.05)


def test_the_seed_is_fixed_unless_given(one_import):
    assert answer(OWN_SOLVE)["x"] == answer(OWN_SOLVE)["x"] != answer(f"{OWN_SOLVE} --seed 1")["x"]


def test_labels_stay_text_in_the_terminal_and_the_picture(one_import, files):
    status, out, err = run(OWN_SOLVE, "--plot", "own.svg")
    assert status == 0, err
    assert "\\x1b[2J" in out and "\x1b" not in out + err
    assert "\\x1b[2J$\\frac$" in (files / "own.svg").read_text()


def test_an_infinite_cost_is_reported_with_its_place(one_import):
    status, out, err = run(OWN_SOLVE.replace("centres.csv", "huge.csv"), "--json")
    assert (status, out) == (1, "")
    assert re.search(r"(?s)inf.*x\[0\] = .*theta\[0\] = 1e\+30.*last good", err), err


def test_ctrl_c_prints_the_decision_so_far(one_import, monkeypatch):
    minimize = bx.minimize

    def interrupted(*arguments, **options):
        return minimize(*arguments, **options)._replace(status=bx.Status.INTERRUPTED)

    monkeypatch.setattr(bx, "minimize", interrupted)
    status, out, _ = run(OWN_SOLVE, "--json")
    assert (status, json.loads(out)["status"]) == (130, "interrupted")
    assert "zebra" in run(OWN_SOLVE).out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve market --risk cvar:95", "write 0.95 for 95%"),
        ("solve market --risk cvar:nan", "not a number"),
        ("solve market --risk cvar", "as in cvar:0.9"),
        ("solve market --risk mean-variance:-1", "zero or more"),
        ("compare market --alphas 0.5,90", "got 90"),
        ("solve market --seed -1", "whole number"),
        ("solve market --budget 10", "from 1000"),
        ("solve markte", "Did you mean market"),
        ("solve market --cap 0.5", "--cap belongs to portfolio"),
        ("solve newsvendor --column steak", "Give the file with --data"),
        ("solve quadratic --data paper.csv", "Leave out --data"),
        ("solve market --plot picture.doc", r"must end in .*\.png"),
        ("solve market --plot nowhere/picture.png", "cannot be written"),
        ("solve market --data absent.csv", "absent.csv"),
        ("solve market --data empty.csv", "empty"),
        ("solve market --data header.csv", "header.csv"),
        ("solve market --data zeros.csv", "no column 'side'. Its columns are 'gap', 'service'"),
        ("solve market --data sides.csv", "line 2.*'buyer'.*'customer', 'provider'"),
        ("solve market --data gaps.csv", "line 3, column 'gap': '-2' must be at least 0"),
        ("solve market --data instant.csv", "Every gap at price 10 is zero"),
        ("solve newsvendor --data negative.csv", "line 2.*'-2' must be at least 0"),
        ("solve newsvendor --data centres.csv", "--column"),
        ("solve newsvendor --by shop", "Give the file with --data"),
        ("solve newsvendor --data centres.csv --by shop", "no column 'shop'"),
        ("solve newsvendor --data negative.csv --missing-days never", "'zero', 'closed', 'skip'"),
        ("solve queue --stock had", "belongs to newsvendor and inventory"),
        ("backtest market", "can score them"),
        ("backtest newsvendor --window 14", "Shorten the window"),
        ("solve newsvendor --data paper.csv --column steak", "no column 'steak'"),
        ("solve newsvendor --cost 12 --price 3", "below the price"),
        ("solve inventory --holding-cost 0", "above zero"),
        ("solve inventory --data zeros.csv --column gap", "nothing to stock"),
        ("solve queue --data zeros.csv", "Every gap time is zero"),
        ("solve queue --server-cost 0", "above zero"),
        ("solve portfolio --cap 20", "write 0.2 for 20%"),
        ("solve portfolio --cap 0.1", "Raise cap to at least 0.25"),
        ("solve portfolio --data negative.csv", "at least two columns"),
        ("solve own.py", "own.py:problem"),
        ("solve absent.py:problem", "no file absent.py"),
        ("solve exits.py:problem", "exits when it is imported"),
        ("solve broken.py:problem", "SyntaxError.*line 1"),
        ("solve own.py:absent", "It defines: .*centres, finished"),
        ("solve own.py:centres", "needs a table"),
        ("solve own.py:finished --data paper.csv", "cannot use --data"),
        ("solve own.py:crossed --data paper.csv", "takes no table"),
        ("solve own.py:bowl", "several arguments"),
        ("solve own.py:number", "Problem is needed"),
        ("solve own.py:no_theta", "either model="),
        ("solve own.py:faulty", r"own.py, line \d+: ZeroDivisionError"),
        ("solve own.py:crossed", "bounds are crossed"),
        ("solve own.py:unequal", "unequal lengths"),
        ("solve own.py:vector", "one real scalar"),
        ("solve own.py:impossible", "hold -2"),
        ("solve \x1b[2J", r"\\x1b\[2J"),
        ("solve market --data \x1b[2J", r"\\x1b\[2J"),
        ("solve market --\x1b[2J", r"\\x1b\[2J"),
    ],
)
def test_bad_input_gets_its_cause_and_no_traceback(line, message):
    status, out, err = run(line, "--json")
    assert status in (1, 2) and not out
    assert re.search(message, err), err
    assert "Traceback" not in err and "\x1b" not in err


def test_help_lists_every_problem_without_loading_jax():
    command = [sys.executable, "-X", "importtime", "-m", "brojax", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "brojax.cli" in done.stderr and not re.search(r"\| +(jax|numpy)$", done.stderr, re.M)
    text = " ".join(done.stdout.split())
    for name, entry in PROBLEMS.items():
        assert all(part in text for part in (name, entry.columns, *map(flag, entry.flags)))


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_help_has_each_problems_options_and_defaults_and_its_example_loads(name):
    build = importlib.import_module(f"brojax.problems.{name}").problem
    parameters = inspect.signature(build).parameters
    assert set(parameters) - {"table", "column", "reading"} == set(PROBLEMS[name].options)
    for option in PROBLEMS[name].options:
        assert f"(default {parameters[option].default:g})" in OPTIONS[option][1]
    assert np.isfinite(build().start).all()


def test_a_process_reads_standard_input_and_fills_the_cache_up_to_its_limit(tmp_path):
    (tmp_path / "brojax").mkdir()
    with (old := tmp_path / "brojax" / "jit_old-0a1b-cache").open("wb") as file:
        file.truncate(cache.MAX_BYTES)
    environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    done = subprocess.run(
        [sys.executable, "-m", "brojax", "solve", "portfolio", "--data", "-", "--cap", "0.1"],
        input=FILES["centres.csv"],
        env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert done.stderr.startswith("brojax: error: The caps on 2 coordinates")
    assert any((tmp_path / "brojax").iterdir()) and not old.exists()


@pytest.mark.parametrize(
    ("settings", "left"),
    [
        ({"JAX_COMPILATION_CACHE_MAX_SIZE": "25"}, "ad"),
        ({"JAX_COMPILATION_CACHE_MAX_SIZE": "-1"}, "abcd"),
        ({"JAX_COMPILATION_CACHE_MAX_SIZE": "25", "JAX_COMPILATION_CACHE_DIR": "mine"}, "abcd"),
    ],
)
def test_our_own_cache_keeps_what_was_used_last(tmp_path, monkeypatch, settings, left):
    (folder := tmp_path / "brojax").mkdir()
    for name, times in {"a": (9, 1), "b": (2, 2), "c": (3, 3), "d": (4, 4)}.items():
        (folder / f"{name}-cache").write_bytes(bytes(10))
        os.utime(folder / f"{name}-cache", times)
    (folder / "notes").write_bytes(bytes(99))
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", settings | {"XDG_CACHE_HOME": str(tmp_path)})
        patch.delitem(sys.modules, "jax")
        with cache.enabled():
            pass
    assert sorted(os.listdir(folder)) == [*(f"{name}-cache" for name in left), "notes"]


def test_a_damaged_cache_entry_is_removed_in_silence(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "brojax").mkdir()
    damaged, sound = (tmp_path / "brojax" / f"jit_{name}-0a1b-cache" for name in ("one", "other"))
    damaged.touch(), sound.touch()
    assert cache.absorb("Error reading persistent compilation cache entry for 'jit_one': error")
    assert not cache.absorb("The chains disagree.")
    assert sound.exists() and not damaged.exists()


def test_worth_answers_in_the_problems_terms(tmp_path, capsys):
    flags = ["worth", "newsvendor", "--risk=mean", "--sizes=5,500", "--budget=300000"]
    assert main([*flags, "--json", f"--plot={tmp_path / 'worth.svg'}"]) == 0
    record = json.loads(capsys.readouterr().out)
    few, many = record["sizes"]
    assert (few["size"], record["inputs"]["demand"]) == (5, record["total"])
    assert 0 < few["value"] < many["value"] == pytest.approx(record["total"]["value"], rel=0.25)
    assert "500 more days" in (tmp_path / "worth.svg").read_text()
    assert main(flags) == 0
    assert re.search(r"5 more days would save about [\d.]+ a day", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("risk", "least", "most"), [("regret:0.9", 15, 19), ("outcomes:0.9", 0, 0)]
)
def test_regret_and_outcomes_give_whole_orders(risk, least, most, capsys):
    assert main(["solve", "newsvendor", f"--risk={risk}", "--budget=60000", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["x"] in range(least, most + 1)


def test_each_group_gets_the_keys_of_a_solve_and_a_fault_stays_in_its_group(files):
    (files / "shops.csv").write_text("shop,demand\n" + "big,80\n\x1b[2J$\\a$,6\n" * 20 + "bad,x")
    line = "solve newsvendor --data shops.csv --by shop --budget 30000"
    big, small, bad = answer(line)["groups"].values()
    assert set(big) == set(answer("solve newsvendor --budget 30000"))
    assert (big["x"], small["x"], bad["x"]) == (80, 6, None) and "line 42" in bad["fault"]
    status, out, err = run(line, "--plot", "shops.svg")
    assert status == 0 and "Order 80 a day" in out and "bad has no decision" in err
    assert "\x1b" not in out + err and "\\x1b[2J$\\a$" in (files / "shops.svg").read_text()


@pytest.mark.parametrize("risk", ["cvar:0.9", "regret:0.9", "outcomes:0.5"])
def test_many_groups_share_a_compilation_and_match_single_solves(files, compilations, risk):
    columns = in_groups("newsvendor", 11, 40)
    columns["demand"] = columns["demand"] * (1 + columns["shop"] % 3)
    write(files / "many.csv", **columns)
    write(files / "one.csv", demand=columns["demand"][-40:])
    with compilations() as compiled:
        found = answer(f"solve newsvendor --data many.csv --by shop --risk {risk}")["groups"]["10"]
    alone = answer(f"solve newsvendor --data one.csv --risk {risk} --budget 200000")
    assert compiled.count("jit(kernel)") <= 2  # For shared noise, and for independent.
    assert found["x"] == pytest.approx(alone["x"], abs=2)
    assert found["plug_in"]["x"] == alone["plug_in"]["x"]
    ours, theirs = found["estimate"], alone["estimate"]
    reach = np.hypot(ours["high"] - ours["value"], theirs["high"] - theirs["value"])
    assert ours["value"] == pytest.approx(theirs["value"], rel=0.05, abs=max(reach, 1))


def test_a_groups_number_is_no_asset(files):
    returns = independent("portfolio", 36, 0)
    write(files / "funds.csv", fund=np.repeat(range(9), 4), A=returns["A"], B=returns["B"])
    found = answer("solve portfolio --data funds.csv --by fund --risk mean")
    assert list(found["groups"]["8"]["x"]) == ["A", "B"]


def test_the_readmes_till_log_gives_a_sheet_with_the_orders_of_the_json(files):
    [line] = re.findall(r"brojax (.* docs/till\.csv .*)", (ROOT / "README.md").read_text())
    found = answer(line.replace("docs/till.csv", str(TILL)))
    sheet = bx.tables.read_table(files / "orders.csv")
    days = [day for group in found["groups"].values() for day in group["days"]]
    assert (found["risk"], found["warnings"]) == ("mean", [])
    assert [day["x"] for day in days] == sheet.numbers("order").tolist()
    sundays = [np.datetime64(day["date"]).item().weekday() == 6 for day in days]
    assert [day["x"] == 0 for day in days] == [day["closed"] for day in days] == sundays
    for group in found["groups"].values():
        assert sum(day["estimate"]["value"] for day in group["days"]) < group["promised"] < 0


def test_a_backtest_by_item_calls_no_winner_within_chance(files):
    line = f"backtest newsvendor --data {TILL} --by item --cost 1 --price 3 --plot till.svg"
    status, out, _ = run(line)
    verdicts = re.findall(r"^item .*", out, re.M)
    assert status == 0 and out.count("promises broken") == len(verdicts) > 1
    assert "item Bun: Too close to tell" in out
    assert not any(re.search("(beats the|wins).*could be chance", verdict) for verdict in verdicts)
    assert "too close to tell" in (files / "till.svg").read_text()


def test_a_backtest_says_when_the_plug_in_wins(files):
    write(files / "steady.csv", demand=np.full(14, 30))
    line = "backtest newsvendor --data steady.csv --window 2 --horizon 3"
    found = answer(line)
    assert (found["windows"], found["best"]) == (4, "plug-in")
    assert (found["decisions"][0]["label"], found["decisions"][0]["cost"]) == ("plug-in", -120)
    assert found["decisions"][2]["change"]["low"] > 0
    status, out, err = run(line, "--plot", "steady.svg", stream=Terminal)
    assert status == 0 and out.startswith("The plug-in") and "Backtesting" in err
    assert "The plug-in" in (files / "steady.svg").read_text()


def test_many_groups_of_an_own_problem_each_get_their_own_answer(files):
    (files / "aim.py").write_text(
        "from brojax.problems import Problem\n"
        "def cost(key, x, theta): return (x - theta) ** 2\n"
        "def problem(table): return Problem(cost, 1.0, posterior=table.numbers('y', above=0))\n"
    )
    sizes = 3.0 ** np.arange(10)
    write(files / "aims.csv", shop=np.r_[0:11].repeat(2), y=np.r_[sizes, -1].repeat(2))
    *sound, faulty = answer("solve aim.py:problem --data aims.csv --by shop")["groups"].values()
    np.testing.assert_allclose([group["x"] for group in sound], sizes, rtol=1e-3)
    assert faulty["status"] == "failed"


def test_the_answer_leads_in_the_problems_units_and_last_keeps_recent_rows(files):
    write(files / "rising.csv", demand=np.repeat([10, 50], 30))
    status, out, err = run("solve newsvendor --data rising.csv --last 30 --budget 30000")
    assert status == 0 and out.startswith("Order 50 a day.\n") and "trend" not in err
    assert re.search(r"profit averages 1\d\d a\sday", out) and "only the last 30 are" in out
    assert "the data on 30 days say the same." in out
    assert "trend" in run("solve newsvendor --data rising.csv --risk mean --budget 1000").err


def test_an_order_that_is_zero_up_to_rounding_is_zero(files):
    write(files / "rare.csv", kg=np.r_[np.zeros(24), 5.07, 1.7, 7.29, 1.53, 8.72, 8.02])
    found = answer("solve newsvendor --data rare.csv --budget 100000")
    for decision in (found, found["plug_in"]):
        assert (decision["x"], decision["error"], decision["estimate"]["value"]) == (0, 0, 0)


def test_compare_scores_a_decision_again_once_it_is_set_to_zero(monkeypatch):
    def with_zero(result, problem):
        return result._replace(x=0 * result.x)

    monkeypatch.setattr(solving, "cleared", with_zero)
    found = solving.compare(newsvendor.problem(), [0.9], 0, 2000)
    scores = [*found.mean, *found.tail, *found.mean_change[1:], *found.tail_change[1:]]
    assert [score.value for score in scores] == [0] * 10


@pytest.mark.parametrize(
    ("x", "error", "constraint", "expected"),
    [
        (6e-11, 2e-10, None, 0),
        (6e-11, 2e-10, bx.Box(0.0, 9.0), 0),
        (6e-11, 2e-10, bx.Box(5e-11, 9.0), 6e-11),
        (6e-11, 1e-13, None, 6e-11),
        (1e-3, 1e-2, None, 1e-3),
    ],
)
def test_only_rounding_is_cleared_from_an_own_decision(x, error, constraint, expected):
    problem = Problem(min, {"a": 1.0, "b": 1.0}, constraint, posterior=[0.0])
    point, errors = ({"a": np.float32(a), "b": np.float32(2)} for a in (x, error))
    result = bx.Result(point, errors, errors, np.inf, bx.Status.CONVERGED, 0, 0, None, False)
    assert zeros.cleared(result, problem).x == {"a": np.float32(expected), "b": 2}


def test_a_backtest_ahead_scores_three_ways_of_ordering():
    found = answer(f"backtest {AHEAD}")
    flat, rule, ours = (way["mismatch"] for way in found["decisions"])
    assert max(rule, ours) < flat
    assert 0.7 < found["covered"] < 0.9


def test_the_sheet_cannot_overwrite_the_data():
    status, _, err = run("solve newsvendor --data centres.csv --out centres.csv")
    assert (status, Path("centres.csv").read_text()) == (1, FILES["centres.csv"])
    assert "would overwrite your data" in err


def test_the_order_of_most_profit_stands_beside_the_cautious_one():
    found = answer("solve newsvendor --budget 100000 --out flat.xlsx")
    assert found["mean"]["x"] > found["x"]
    assert found["mean"]["expected"]["value"] < found["expected"]["value"]
    sheet = bx.tables.read_table("flat.xlsx")
    assert sheet.numbers("order") == pytest.approx([found["x"]])
