"""pandas and xarray objects, large whole numbers and modules, wherever they come in."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray

import brojax as bx
from brojax.base import trees
from brojax.base.arrays import NumPyBackend
from brojax.sets import Region

KNOWN, BIG = [0.0], np.array([5, 6, 7]) * 10**9
START, CAPS = pd.Series({"tv": 1.0, "radio": 1.0}), pd.Series({"radio": 2.0, "tv": 10.0})


def spend(key, x, theta):
    return -x.sum()


def on_axis(series):
    return xarray.DataArray(series.rename_axis("channel"))


@pytest.mark.parametrize("start", [START, on_axis(START), START.to_dict()], ids=type)
@pytest.mark.parametrize("caps", [CAPS, on_axis(CAPS), CAPS.to_dict()], ids=type)
def test_bounds_match_by_name(start, caps):
    found = bx.Box(-np.inf, caps)(jax.tree.map(lambda part: 50 * part, start))
    assert (found["tv"], found["radio"]) == (10, 2)


def test_a_decision_comes_back_labelled_and_still_has_positions(key, tmp_path):
    found = bx.minimize(key, spend, START, KNOWN, bx.Mean(), bx.Box(0, CAPS), budget=5000)
    bx.save(tmp_path / "found", found)
    for result in (found, bx.load(tmp_path / "found")):
        x = result.x
        assert (x["tv"], x.loc["radio"], x[0], x[-1], x.sum(), *x) == (10, 2, 10, 2, 12, 10, 2)
        assert result.path["tv"][0] == result.path[0, 0] == 1 and "radio  2" in repr(result)
        assert x.to_pandas().to_dict() == CAPS.to_dict() and not (x - CAPS).any()
        assert jnp.sum(x) == np.sum(x) == np.ones(2) @ x == 12
    for baseline in (CAPS, np.array([10.0, 2.0]), CAPS.to_dict()):
        scored = key, lambda key, x, theta: x[0], found.x, KNOWN, bx.Mean()
        assert bx.evaluate(*scored, baseline=baseline, budget=1000).value == 0


@pytest.mark.parametrize(
    "caps", [pd.Series({"tv": 1.0, "print": 2.0}), pd.Series([1.0, 2.0], ["tv", "tv"]), {"tv": 1.0}]
)
@pytest.mark.parametrize("kind", [lambda v: bx.Box(0, v), lambda v: bx.Ball(1.0, v)])
def test_a_mismatch_is_refused(key, caps, kind):
    with pytest.raises(ValueError, match=r"labels 'tv'.* do not match 'tv', 'radio'"):
        bx.minimize(key, spend, START, KNOWN, bx.Mean(), kind(caps))


def test_rows_that_were_sorted_still_match():
    caps = pd.Series([3.0, 1.0, 2.0]).sort_values()
    assert bx.Box(0, caps)(pd.Series([9.0] * 3)).tolist() == [3, 1, 2]


@pytest.mark.parametrize(
    "cost",
    [
        lambda key, x, theta: jnp.sum((x - theta) ** 2),
        lambda key, x, theta: (x["tv"] - theta["tv"]) ** 2 + (x.radio - theta.radio) ** 2,
    ],
    ids=["position", "name"],
)
def test_draws_in_a_frame_match_the_decision(key, cost):
    draws = pd.DataFrame({"radio": np.linspace(1, 3, 300), "tv": np.linspace(9, 11, 300)})
    assert bx.Posterior(draws).draws["tv"][0] == bx.Posterior(draws).draws[0, 1] == 9
    found = bx.minimize(key, cost, START, draws, bx.Mean(), budget=20_000)
    assert dict(found.x) == pytest.approx({"tv": 10, "radio": 2}, abs=0.02)


def test_a_column_of_text_is_named():
    with pytest.raises(TypeError, match="only columns of numbers"):
        bx.Posterior(pd.DataFrame({"day": ["Monday"], "rate": [1.0]}))


def test_whole_numbers_past_32_bits_do_not_wrap(key):
    def cost(extra, key, x, theta):
        return x + theta + extra

    for draws in (BIG, BIG.tolist(), pd.Series(BIG), BIG.astype("uint64")):
        assert np.mean(bx.Posterior(draws).draws) == pytest.approx(6e9)
    assert bx.Mean()(BIG) == pytest.approx(6e9)
    assert bx.Box(0, BIG[1])(BIG).tolist() == pytest.approx([5e9, 6e9, 6e9])
    simulate = jax.tree_util.Partial(cost, BIG[1])
    values, _ = bx.nested_value_and_grad(simulate, 1)(key, BIG[1], BIG)
    assert values.tolist() == pytest.approx([17e9, 18e9, 19e9])
    found = bx.evaluate(key, simulate, 6 * 10**9, dist.Delta(BIG[1]), bx.Mean(), budget=1000)
    assert found.value == pytest.approx(18e9)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Layer:
    weight: object
    other: object


@pytest.mark.parametrize("other", [jax.nn.relu, "dense", jax.random.key(0), 1j])
def test_a_module_with_more_than_arrays_is_told_how_to_split(key, other):
    with pytest.raises(TypeError, match=r"eqx\.partition.*nnx\.split"):
        bx.minimize(key, spend, Layer(np.ones(2), other), KNOWN, bx.Mean())


def test_a_gap_in_a_table_of_draws_is_named():
    with pytest.raises(ValueError, match=r"draws\['web'\] has a NaN or infinity in draw 1"):
        bx.Posterior(pd.DataFrame({"tv": [1.0, 2.0], "web": [1.0, np.nan]}))


def test_durations_are_refused_for_want_of_a_unit():
    with pytest.raises(TypeError, match="Timedelta"):
        bx.Posterior(pd.Series(pd.to_timedelta([1, 2], "min")))


def test_a_module_with_a_dtype_setting_is_told_how_to_split(key):
    class Dense:
        dtype = None

    with pytest.raises(TypeError, match=r"has a Dense.*Linen's params"):
        bx.minimize(key, lambda key, x, theta: 0.0, Dense(), [0.0], bx.Mean())


ORDER = pd.Series({"tv": 1.0, "radio": 10.0, "web": 100.0})
PRICES = pd.Series({"web": 1.0, "tv": 4.0, "radio": 2.0})
USAGE = pd.DataFrame([PRICES, 2 * PRICES], ["staff", "money"])


def value(key, cost, x=ORDER, draws=KNOWN):
    return bx.evaluate(key, cost, x, draws, bx.Mean(), budget=1000).value


@pytest.mark.parametrize(
    "cost",
    [
        jax.tree_util.Partial(lambda prices, key, x, t: prices @ x, PRICES),
        jax.tree_util.Partial(lambda key, x, t, table: (table @ x)[0], table=USAGE),
        lambda key, x, theta: x @ PRICES,
        lambda key, x, theta: (PRICES * x).sum(),
        lambda key, x, theta: (x @ USAGE.T)["staff"],
        lambda key, x, theta: (x @ (np.eye(3) * PRICES.to_frame().dot(PRICES.to_frame().T))).dot(
            1 / np.array([4.0, 2.0, 1.0])
        ),
    ],
    ids=["bound", "bound table", "right", "left", "table", "square table"],
)
def test_a_functions_own_values_match_by_name(key, cost):
    assert value(key, cost) == pytest.approx(124)


@pytest.mark.parametrize("cost", [lambda k, x, t: PRICES @ x, lambda k, x, t: jnp.sqrt(x) @ PRICES])
def test_what_pandas_cannot_compute_gets_a_remedy(key, cost):
    with pytest.raises(TypeError, match=r"pandas.*Partial"):
        value(key, cost)


def test_pandas_on_the_left_of_a_decision_gives_pandas():
    x = bx.Box()(ORDER)
    assert (PRICES * x).to_dict() == {"web": 100, "tv": 4, "radio": 20}
    assert (x - bx.Box()(ORDER[::-1])).tolist() == [0, 0, 0]


@pytest.mark.parametrize("name", ["TV", "tv ", "television"])
def test_one_name_that_differs_is_refused_unless_the_order_agrees(key, name):
    def cost(key, x, theta):
        return x @ theta

    draws = PRICES.to_frame().T.rename(columns={"tv": name})
    with pytest.raises(ValueError, match=f"differ in '{name}', 'tv'"):
        value(key, cost, draws=draws)
    assert value(key, cost, draws=draws[[name, "radio", "web"]]) == pytest.approx(124)
    assert value(key, lambda k, x, t: x["tv"] * t[name], draws=draws) == pytest.approx(4)


def test_shared_names_in_another_order_get_a_warning(key):
    draws = PRICES.to_frame().T.assign(noise=1.0)
    with pytest.warns(UserWarning, match="matched by position"):
        value(key, lambda key, x, theta: x @ theta[:3], draws=draws)


def test_bounds_match_by_name_inside_any_pytree():
    [(found,)] = bx.Box(0, [(PRICES,)])([(ORDER,)])
    assert dict(found) == {"tv": 1, "radio": 2, "web": 1}


@pytest.mark.parametrize(
    ("function", "high"),
    [
        (lambda x: 2 * x, pd.Series({"web": 198.0, "tv": 9.0, "radio": 99.0})),
        (lambda x: x @ USAGE.T[["staff", "money"]], pd.Series({"money": 999.0, "staff": 103.0})),
        (jax.tree_util.Partial(jnp.dot, USAGE), pd.Series({"money": 999.0, "staff": 103.0})),
    ],
)
def test_a_linear_limits_bounds_match_by_name(function, high):
    xp, x = NumPyBackend(), trees.as_decision(ORDER)
    with xp.context():  # The searches project in NumPy, which compiles nothing.
        found = Region(xp, bx.Linear(function, high=high), x).project(ORDER.to_numpy())
    assert trees.unravel(x, found)["web"] == pytest.approx(99)


def test_a_start_with_no_names_cannot_join_two_orders(key):
    with pytest.raises(ValueError, match="two orders"):
        bx.minimize(key, spend, np.ones(3), ORDER.to_frame().T, bx.Mean(), bx.Box(0, PRICES))
