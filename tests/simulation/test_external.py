"""Simulators in plain Python."""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import brojax as bx
from tests import outside

KNOWN, MEAN, BOX = [5.0], bx.Mean(), bx.Box(0.0, 10.0)


class Counted:
    """Records each call, and raises `error` in place of call number `stop`."""

    def __init__(self, function=outside.miss, stop=None, error=RuntimeError):
        self.function, self.stop, self.error, self.calls = function, stop, error, []

    def __call__(self, rng, x, theta):
        if len(self.calls) == self.stop:
            self.stop = None
            raise self.error("the desk is closed")
        self.calls.append(str((rng.bit_generator.state["state"], x, theta)))
        return self.function(rng, x, theta)

    def assert_spent(self, simulations, budget):
        assert len(set(self.calls)) == len(self.calls) == simulations <= budget


def solve(key, function, budget=600, executor=None, **options):
    simulate = bx.External(function, executor=executor)
    return bx.minimize(key, simulate, 1.0, KNOWN, MEAN, BOX, budget=budget, **options)


@pytest.mark.parametrize(
    "risk",
    [MEAN, bx.CVaR(0.8), bx.VaR(0.8), bx.MeanVariance(0.1), bx.Outcomes(bx.CVaR(0.8)), jnp.mean],
    ids=lambda risk: getattr(risk, "__name__", str(risk)),
)
def test_every_risk_is_solved_and_every_call_is_counted(key, risk):
    function, posterior = Counted(), dist.Normal(5.0, 1.0)
    found = bx.minimize(key, bx.External(function), 1.0, posterior, risk, BOX, budget=3000)
    assert found.x == pytest.approx(5, abs=0.6)
    function.assert_spent(found.simulations, 3000)


def test_evaluate_compare_regret_and_savings_take_it(key):
    function, draws = Counted(), bx.Posterior([4.0, 6.0], weights=[3, 1])
    simulate = bx.External(function)
    scored = bx.evaluate(key, simulate, 5.0, draws, bx.CVaR(0.5), baseline=4.5, budget=2000)
    assert scored.low < 2 - 2.25 < scored.high
    function.assert_spent(scored.simulations, 2000)
    problem = key, simulate, 1.0, dist.Normal(5.0, 1.0)
    rows = bx.compare(*problem, BOX, alphas=[0.8], budget=1500)
    assert [result.x for result in rows.results] == pytest.approx([5] * 3, abs=0.7)
    assert bx.minimize(*problem, bx.Regret(MEAN), BOX, budget=6000).x == pytest.approx(5, abs=0.7)
    regret = bx.evaluate(key, simulate, 5.0, problem[3], bx.Regret(MEAN), constraint=BOX)
    assert regret.low < 1 < regret.high
    worth = bx.value_of_information(*problem, MEAN, BOX, budget=30_000).total
    assert worth.low < 1 < worth.high < 2


def test_decisions_meet_the_same_random_numbers(key):
    simulate = bx.External(lambda rng, x, theta: x + 100 * rng.normal())
    found = bx.evaluate(key, simulate, 3.0, KNOWN, MEAN, baseline=1.0, budget=400)
    assert found.value == pytest.approx(2, abs=1e-3)


def test_labels_whole_numbers_and_a_limit_on_an_array(key):
    def shop(rng, x, theta):
        assert x["day"] % 1 == 0 and type(theta["late"]) is np.float64
        short = np.array([theta["day"] - x["day"], theta["late"] - x["late"]]) + rng.normal(0, 0.1)
        return {"cost": x.sum(), "short": short, "note": "anything"}

    draws = pd.DataFrame({"late": [7.5], "day": [3.5]})
    start, allowed = pd.Series({"day": 1, "late": 1}), bx.Box(0, 20, integer=True)
    function, limits = Counted(shop), {"short": bx.Limit(MEAN, at_most=[0, 2])}
    problem = key, bx.External(function), start, draws, MEAN
    found = bx.minimize(*problem, allowed, limits=limits, budget=1500)
    assert dict(found.x) == {"day": 4, "late": 6}
    np.testing.assert_allclose(found.limits["short"].value, [-0.5, 1.5], atol=0.1)
    function.assert_spent(found.simulations, 1500)
    scored = bx.evaluate(*problem, output="short", budget=400)
    np.testing.assert_allclose(scored.value, [2.5, 6.5], atol=0.1)


def test_an_exception_names_a_run_that_can_be_repeated(key):
    with pytest.raises(bx.SimulationError, match=r"raised ZeroDivisionError.* seed") as caught:
        solve(key, outside.fragile)
    error = caught.value
    assert isinstance(error.__cause__, ZeroDivisionError) and error.result.simulations > 0
    with pytest.raises(ZeroDivisionError):
        outside.fragile(np.random.default_rng(error.seed), error.x, error.theta)


def test_a_nan_names_its_seed(key):
    def sometimes(rng, x, theta):
        return np.nan if rng.random() < 0.02 else x

    with pytest.raises(bx.SimulationError, match=r"NaN.* seed") as caught:
        bx.evaluate(key, bx.External(sometimes), 1.0, KNOWN, MEAN)
    assert np.isnan(sometimes(np.random.default_rng(caught.value.seed), 1.0, 5.0))


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_checkpoint_keeps_every_call(key, tmp_path, error):
    function, path = Counted(stop=333, error=error), tmp_path / "run.npz"
    stopped = pytest.raises(bx.SimulationError) if error is RuntimeError else pytest.warns()
    with stopped:
        solve(key, function, checkpoint=path)
    assert bx.load(path).simulations == 333
    resumed, whole = solve(key, function, checkpoint=path), solve(key, outside.miss)
    assert (resumed.x, resumed.simulations) == (whole.x, whole.simulations)
    assert len(function.calls) == whole.simulations + 1  # The first, to see that it is the same.
    with pytest.raises(ValueError, match="not a checkpoint"):
        solve(key, lambda *run: 2 * outside.miss(*run), checkpoint=path)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rng, x, theta: None, "returned None as its cost"),
        (lambda rng, x, theta: rng.random(2), "one real number"),
        (lambda rng, x, theta: {"profit": 1.0}, r"no output 'cost', only \['profit'\]"),
    ],
)
def test_a_wrong_result_is_named(key, function, message):
    with pytest.raises(ValueError, match=message):
        solve(key, function)


def test_it_has_no_trace_and_no_gradient(key):
    simulate = bx.External(outside.miss)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda key: solve(key, outside.miss).x)(key)
    with pytest.raises(TypeError, match="inside another simulator"):
        bx.evaluate(key, lambda *run: simulate(*run), 1.0, KNOWN, MEAN)
    with pytest.raises(ValueError, match="no gradient"):
        bx.evaluate_gradient(key, simulate, 1.0, KNOWN, MEAN)
    slope = bx.evaluate_gradient(key, bx.Differences(simulate, 0.1), 1.0, KNOWN, MEAN)
    assert slope.low < -8 < slope.high
    grid = bx.nested_value_and_grad(bx.Differences(simulate, 0.1), 200)
    assert grid(key, 1.0, jnp.array([5.0]))[1][0] == pytest.approx(-8, abs=0.5)


def test_a_callback_is_not_called_for_padding(key):
    calls = []

    def simulate(key, x, theta):
        def host(x):
            calls.append(x.size)
            return x

        return jax.pure_callback(host, x, x + jax.random.normal(key), vmap_method="broadcast_all")

    assert bx.evaluate(key, simulate, 1.0, KNOWN, MEAN, budget=700).simulations == sum(calls)


def test_pools_change_no_result_and_report_faults(key, tmp_path):
    alone = solve(key, outside.miss)
    with ThreadPoolExecutor(3) as pool:
        assert solve(key, outside.miss, executor=pool).x == alone.x
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        found = solve(key, outside.miss, executor=pool)
        assert (found.x, found.simulations) == (alone.x, alone.simulations)
        with pytest.raises(bx.SimulationError, match="raised ZeroDivisionError") as caught:
            solve(key, outside.fragile, executor=pool)
        assert caught.value.x > 4 and "in fragile" in caught.value.__notes__[0]
        with pytest.raises(bx.SimulationError, match="can import"):
            solve(key, lambda rng, x, theta: x, executor=pool)
        mortal = functools.partial(outside.dies_once, tmp_path / "died")
        with pytest.raises(bx.SimulationError, match="stay alive"):
            solve(key, mortal, executor=pool, checkpoint=tmp_path / "run")
    assert solve(key, mortal, checkpoint=tmp_path / "run").x == alone.x


@pytest.mark.filterwarnings("ignore:Port")
def test_dask_gives_the_same_though_a_worker_dies(key, tmp_path):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    quiet = {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}, "silence_logs": 100}
    mortal = functools.partial(outside.dies_once, tmp_path / "died")
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **local, **quiet)
    with cluster, Client(cluster) as client:
        found = solve(key, mortal, 150, client.get_executor())
    assert (tmp_path / "died").exists() and found.x == solve(key, outside.miss, 150).x
