"""The step, the model of the curvature and the stopping rule, each alone."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import brojax as bx
from brojax.arrays import Host
from brojax.sampling.finding import Finding
from brojax.solver import curvature, stopping
from brojax.solver.step import Region, newton_step

XP, X = Host(), np.full(4, 0.25)
SETS = {
    "free": (bx.Box(), {}),
    "box": (bx.Box(0.0, 0.5), {"bounds": [(0, 0.5)] * 4}),
    "simplex": (
        bx.Simplex(),
        {"bounds": [(0, 1)] * 4, "constraints": optimize.LinearConstraint(np.ones(4), 1, 1)},
    ),
    "ball": (bx.Ball(0.6), {"constraints": {"type": "ineq", "fun": lambda x: 0.36 - x @ x}}),
}


def quadratic(seed):
    rng = np.random.default_rng(seed)
    return np.linalg.qr(rng.normal(size=(4, 4)))[0] * [0.5, 1, 3, 10], 2 * rng.normal(size=4)


@pytest.mark.parametrize("name", SETS)
def test_the_step_reaches_the_models_least_point(name):
    constraint, limits = SETS[name]
    for root, gradient in map(quadratic, range(5)):

        def model(x, root=root, gradient=gradient):
            return gradient @ (x - X) + np.sum(((x - X) @ root) ** 2) / 2

        step, _ = newton_step(Region(XP, constraint, jnp.ones(4)), root, X, gradient)
        best = optimize.minimize(model, X, method="SLSQP", tol=1e-12, **limits)
        np.testing.assert_allclose(X + step, best.x, atol=2e-3)


def test_a_step_teaches_the_model_its_own_change():
    (root, step), model = quadratic(0), curvature.Model.blank(XP, 4)
    change = root @ (step @ root)
    learned = curvature.after_step(XP, model, step, -step @ step, change, 0)
    np.testing.assert_allclose(learned.times(step), change)


def probed(hessian):
    model, centre = curvature.Model.blank(XP, 4), Finding.blank(XP, 8, 5)
    _, face = newton_step(Region(XP, bx.Box(), jnp.ones(4)), model.root, X, np.zeros(4))
    moves = np.stack([np.eye(4), -np.eye(4)], 1)
    return curvature.after_probes(XP, model, face, centre, moves, moves @ hessian, np.zeros(4))


def test_probes_recover_a_hessian_and_name_what_is_flat():
    root, _ = quadratic(1)
    model = probed(root @ root.T)
    np.testing.assert_allclose(model.root @ model.root.T, root @ root.T, atol=1e-9)
    assert not model.flat.any()
    assert probed(np.diag([1.0, 0, 2, 3])).flat.tolist() == [False, True, False, False]


def test_sizes_grow_towards_a_last_stage_that_takes_most_of_the_budget():
    sizes, left = [100.0], 1e6
    while left > 0:
        sizes.append(stopping.next_size(XP, sizes[-1], left, 1))
        left -= sizes[-1]
    assert sizes[-1] > 0.6e6 and max(np.divide(sizes[1:], sizes[:-1])) < 1.6 * stopping.GROWTH


def test_a_sample_grows_no_more_than_the_tolerance_needs():
    reach = stopping.tolerance(0, 2**16)
    factors = [stopping.growth(XP, e * reach, 0, 1, 2**16) for e in (1.1, 1.75, 100, np.nan)]
    assert factors == [2, 4, stopping.GROWTH, stopping.GROWTH]
