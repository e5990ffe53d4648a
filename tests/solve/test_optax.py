"""One contract for every optimizer of Optax: it works, or it is refused by name."""

import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import brojax as bx

DRAWS, START = np.array([1.5, 2.5], "float32"), np.ones(2, "float32")
ARGUMENTS = {
    "learning_rate": 0.05,
    "key": 0,
    "l2_norm_clip": 10.0,
    "noise_multiplier": 0.01,
    "base_optimizer": optax.sgd(0.05),
    "optimizer": optax.sgd(0.05),
    "inner": optax.sgd(0.05),
    "adv_optimizer": optax.sgd(0.01),
}
ONLY_SCALE = {"normalize", "reduce_on_plateau", "differentially_private_aggregate"}
REFUSED = {
    "lbfgs": "LBFGS",
    "sophia": "Sophia",
    "dpsgd": "DifferentiallyPrivate",
    "differentially_private_aggregate": "DifferentiallyPrivate",
    "lookahead": "Lookahead",
}


def is_optimizer(name, function):
    if not inspect.isfunction(function) or name.startswith(("scale_by", "_")):
        return False
    makes = "GradientTransformation" in str(inspect.signature(function).return_annotation)
    return makes and any(home in function.__module__ for home in ("alias", "contrib"))


MAKERS = {n: f for m in (optax, optax.contrib) for n, f in vars(m).items() if is_optimizer(n, f)}
MAKERS |= {
    "dog": optax.contrib.dog,
    "dowg": optax.contrib.dowg,
    "lookahead": lambda: optax.lookahead(optax.sgd(0.05), 5, 0.5),
    "multi_steps": lambda: optax.MultiSteps(optax.sgd(0.05), 2),
    "lbfgs_with_no_search": lambda: optax.lbfgs(0.1, linesearch=None),
}


def made(name):
    wanted = inspect.signature(MAKERS[name]).parameters.values()
    needed = [p.name for p in wanted if p.default is p.empty or p.name == "key"]
    optimizer = MAKERS[name](**{argument: ARGUMENTS[argument] for argument in needed})
    return optax.chain(optimizer, optax.sgd(0.05)) if name in ONLY_SCALE else optimizer


def cost(key, x, theta):
    return jnp.sum((x - theta) ** 2)


@pytest.mark.parametrize("name", MAKERS)
def test_in_minimize(key, name):
    problem = key, cost, START, DRAWS, bx.Mean(), bx.Box(0, 9)
    if name in REFUSED:
        with pytest.raises(ValueError, match=rf"{REFUSED[name]}(.|\n)*optax\.adam"):
            bx.minimize(*problem, optimizer=made(name))
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Too few posterior draws|The optimizer stopped short")
        found = bx.minimize(*problem, optimizer=made(name), budget=500)
    miss = np.abs(found.x - 2)
    assert found.doubts or (miss < 1).all()
    assert not (miss > 4 * found.error + 1e-4).any()
    assert found.status is not bx.Status.CONVERGED or (miss < 0.01).all()


@jax.jit
def scenario_costs(x):
    """Each draw's cost, and its gradient."""
    return jax.vmap(jax.value_and_grad(cost, 1), (None, None, 0))(None, x, DRAWS)


@jax.jit
def compiled_risk(x):
    return bx.CVaR(0.5)(scenario_costs(x)[0])


def risk(x, values=None, obj_fn=None):  # A line search passes on what it does not know.
    return compiled_risk(x)


@pytest.mark.parametrize("name", sorted(set(MAKERS) - {"lookahead"}))
def test_in_a_chain_it_acts_as_on_the_risks_own_gradient(name):
    """Outside `jit`, where the optimizers share their compiled operations."""
    x = jnp.asarray(START)
    values, slopes = scenario_costs(x)
    value, slope = jax.value_and_grad(risk)(x)
    extras = {"value": value, "grad": slope, "value_fn": risk, "obj_fn": risk}
    rule = optax.GradientTransformation(*made(name)) if name == "sam" else made(name)
    alone = optax.chain(rule)
    chain = optax.chain(bx.risk_gradient(bx.CVaR(0.5)), rule, bx.project(None))
    ours, _ = chain.update(slopes, chain.init(x), x, values=values, **extras)
    theirs, _ = alone.update(slope, alone.init(x), x, **extras)
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
