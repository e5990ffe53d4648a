"""Progress, Ctrl-C and checkpoints."""

import pathlib
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
import tqdm

import brojax as bx
from brojax.search.optimizer import AveragedOptimizer
from brojax.search.retrospective import Retrospective
from brojax.search.schedule import ScheduledOptimizer
from brojax.solve import checkpoint, driver
from tests import quadratic

NOISY_ADAM = optax.chain(optax.add_noise(0.01, 0.55, key=0), optax.adam(0.05))
SETTINGS = {
    "simulate": quadratic.simulate,
    "x0": 2.0,
    "posterior": quadratic.draws(500),
    "risk": bx.CVaR(0.75),
    "constraint": bx.Box(0, 5),
    "optimizer": NOISY_ADAM,
    "schedule": bx.Schedule(64, 16, 2),
}


def solve(seed=0, **changes):
    return bx.minimize(jax.random.key(seed), **SETTINGS | changes)


def with_signal(number, method=ScheduledOptimizer):
    """A search's `tell`, which signals its own process the third time."""
    tell, chunks = method.tell, iter(range(1, 1000))

    def signalling(*args):
        outcome = tell(*args)
        if next(chunks) == 3:
            signal.raise_signal(number)
        return outcome

    return signalling


def run_until_killed(path):
    ScheduledOptimizer.tell, driver._SAVE_SECONDS = with_signal(signal.SIGKILL), 0
    solve(checkpoint=path)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("driver") / "run.npz"
    return path, solve(checkpoint=path)


@pytest.fixture
def ctrl_c(monkeypatch):
    for method in (ScheduledOptimizer, Retrospective, AveragedOptimizer):
        monkeypatch.setattr(method, "tell", with_signal(signal.SIGINT, method))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def assert_same(result, expected):
    chex.assert_trees_all_equal(
        *((r.x, r.path, r.simulations, r.status) for r in (result, expected))
    )


def test_ctrl_c_returns_the_decision_so_far_and_the_run_can_resume(finished, ctrl_c, tmp_path):
    with pytest.warns(UserWarning, match="interrupted"):
        stopped = solve(checkpoint=tmp_path / "run.npz")
    assert stopped.status is bx.Status.INTERRUPTED and 0 < stopped.steps < 64
    assert stopped.x == finished[1].path[stopped.steps]
    assert bx.load(tmp_path / "run.npz").steps == stopped.steps
    assert_same(solve(checkpoint=tmp_path / "run.npz"), finished[1])


@pytest.mark.parametrize("optimizer", [None, NOISY_ADAM], ids=["newton", "adam"])
def test_stages_resume_to_the_same_answer(ctrl_c, tmp_path, optimizer):
    settings = {"optimizer": optimizer, "schedule": None, "budget": 300_000}
    with pytest.warns(UserWarning, match="interrupted|Too few"):
        stopped = solve(checkpoint=tmp_path / "run.npz", **settings)
    assert 0 < stopped.simulations < 200_000
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Too few posterior draws")
        assert_same(solve(checkpoint=tmp_path / "run.npz", **settings), solve(**settings))


@pytest.mark.skipif(sys.platform == "win32", reason="There is no SIGKILL.")
def test_a_killed_process_resumes_to_the_same_answer(finished, tmp_path):
    path = tmp_path / "run.npz"
    script = f"import {__name__} as test; test.run_until_killed({str(path)!r})"
    killed = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[2], timeout=300
    )
    assert killed.returncode == -signal.SIGKILL
    assert 0 < bx.load(path).steps < 64
    assert_same(solve(checkpoint=path), finished[1])


def test_a_finished_checkpoint_is_not_run_again(finished, monkeypatch):
    monkeypatch.delattr(ScheduledOptimizer, "tell")
    assert_same(solve(checkpoint=finished[0]), finished[1])


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"simulate": lambda *args: 1.001 * quadratic.simulate(*args)},
        {"x0": 1.0},
        {"posterior": quadratic.draws(500, seed=1)},
        {"risk": bx.CVaR(0.76)},
        {"risk": bx.VaR(0.75)},
        {"constraint": bx.Box(0, 6)},
        {"budget": 10_000},
        {"optimizer": optax.chain(optax.add_noise(0.01, 0.55, key=0), optax.adam(0.06))},
        {"schedule": bx.Schedule(64, 16, 3)},
        {"shared_noise": True},
    ],
    ids=lambda change: next(iter(change)),
)
def test_other_settings_are_refused_and_the_file_is_kept(finished, change):
    before = finished[0].read_bytes()
    with pytest.raises(ValueError, match="not a checkpoint of this run"):
        solve(checkpoint=finished[0], **change)
    assert finished[0].read_bytes() == before


SETTING = {"value": 5.0}


def called_back(key, x, theta):
    aim = jax.pure_callback(lambda: np.float32(SETTING["value"]), jax.ShapeDtypeStruct((), "f"))
    return (x - aim) ** 2


@jax.custom_jvp
def with_a_rule(x):
    return x**2


with_a_rule.defjvps(lambda tangent, _, x: tangent * x * SETTING["value"])


@pytest.mark.parametrize(
    "change",
    [
        {"simulate": called_back},
        {"simulate": lambda key, x, theta: (x - SETTING["value"]) ** 2},
        {"simulate": lambda key, x, theta: with_a_rule(x)},
        {"risk": lambda values: jnp.quantile(values, 1 - SETTING["value"] / 1000)},
    ],
    ids=["callback", "global", "rule", "level"],
)
def test_a_change_that_the_program_does_not_show_is_refused(tmp_path, monkeypatch, change):
    settings = change | {"checkpoint": tmp_path / "run.npz", "check": False}
    settings |= {"schedule": bx.Schedule(2, 4, 1), "optimizer": optax.sgd(0.01)}
    assert_same(solve(**settings), solve(**settings))
    monkeypatch.setitem(SETTING, "value", 50.0)
    with pytest.raises(ValueError, match="not a checkpoint of this run"):
        solve(**settings)


def test_a_checkpoint_is_refused_under_jit(tmp_path):
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda x0: solve(x0=x0, checkpoint=tmp_path / "run.npz"))(1.0)


@pytest.mark.parametrize("place", ["pipe", "terminal", "notebook"])
def test_progress_shows_in_terminals_and_notebooks(finished, monkeypatch, capsys, place):
    def at_once(*args, **options):
        return tqdm.tqdm(*args, **options | {"delay": 0, "mininterval": 0, "miniters": 1})

    monkeypatch.setattr("brojax.base.progress.tqdm", at_once)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    assert_same(solve(), finished[1])
    out, err = capsys.readouterr()
    assert out == "" and ("2.05k/2.05k" in err) == (place != "pipe")


def test_settings_ignore_the_order_of_a_distributions_leaves(monkeypatch):
    class Normal(dist.Normal):
        pass

    def resume(path, settings, witness, writes):
        raise LookupError(settings)

    def settings(order, scale):
        Normal.gather_pytree_data_fields = classmethod(lambda cls: order)
        with pytest.raises(LookupError) as found:
            solve(simulate=lambda k, x, t: x * t, posterior=Normal(1.0, scale), checkpoint="unused")
        return found.value.args

    monkeypatch.setattr(checkpoint, "Checkpoint", resume)
    first = settings(("loc", "scale"), 2.0)
    assert first == settings(("scale", "loc"), 2.0) != settings(("scale", "loc"), 2.5)


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_an_older_solver_shows_how_to_go_on(version, tmp_path, key):
    stored = pathlib.Path(__file__).parents[1] / "data" / f"checkpoint-version-{version}.npz"
    path = tmp_path / "old.npz"
    path.write_bytes(stored.read_bytes())
    problem = key, lambda key, x, theta: (x - theta) ** 2, 1.0, [0.0], bx.Mean()
    with pytest.raises(ValueError, match=r"x0=bx\.load\("):
        bx.minimize(*problem, budget=10_000, checkpoint=path)
    assert path.read_bytes() == stored.read_bytes()
