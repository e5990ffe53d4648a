"""The Hessian and the quadratic program, against dense algebra and SciPy."""

import numpy as np
import pytest
from scipy import optimize

from brojax.base.arrays import NumPyBackend
from brojax.search import qp
from brojax.search.hessian import LBFGS, System

xp = NumPyBackend()


def taught(rng, size, pairs=3):
    """A model that has met some steps on a random quadratic, and the last step and its change."""
    root, model = rng.normal(size=(size, size)), LBFGS.of(xp, np.ones(size))
    for step in rng.normal(size=(pairs, size)):
        change = (np.eye(size) + root @ root.T) @ step
        model = model.update(xp, step, change, 0 * step)
    return model, step, change


@pytest.mark.parametrize("size", [1, 4, 80])
def test_the_model_meets_the_secant_equation_and_stays_positive(size):
    model, step, change = taught(np.random.default_rng(size), size)
    matrix = model.times(xp, np.eye(size))
    np.testing.assert_allclose(matrix @ step, change, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(model.diagonal(xp), np.diag(matrix))
    assert np.linalg.eigvalsh(matrix).min() > 0


def test_a_stretched_model_is_the_same_in_other_units():
    (model, *_), factors = taught(np.random.default_rng(0), 4), np.array([1.0, 8, 1, 3])
    before, after = (own.times(xp, np.eye(4)) for own in (model, model.stretched(xp, factors)))
    np.testing.assert_allclose(after * np.outer(factors, factors), before)


@pytest.mark.parametrize("size", [5, 80])
def test_a_step_on_a_face_solves_the_optimality_conditions(size):
    rng = np.random.default_rng(1)
    model, free = taught(rng, size)[0], np.arange(size) > 0
    rows, top, bottom = (rng.normal(size=shape) for shape in [(2, size), (1, size), (1, 2)])
    (step,), (prices,) = System(free, 0 * top[0], rows, np.zeros(2)).solve(xp, model, top, bottom)
    assert step[0] == 0
    np.testing.assert_allclose(rows @ step, bottom[0], atol=1e-6)
    np.testing.assert_allclose(
        (model.times(xp, step) + prices @ rows - top[0]) * free, 0, atol=1e-6
    )


@pytest.mark.parametrize("seed", range(20))
def test_the_program_is_solved_as_well_as_by_scipy(seed):
    rng = np.random.default_rng(seed)
    size, count = rng.integers(2, 9), rng.integers(1, 5)
    model, gradient, half = taught(rng, size)[0], 10 * rng.normal(size=size), np.ones(size)
    rows, offsets, penalty = rng.normal(size=(count, size)), 2 * rng.normal(size=count), 30.0

    def value(step, breach):
        return gradient @ step + step @ model.times(xp, step) / 2 + penalty * breach.sum()

    best = optimize.minimize(
        lambda both: value(both[:size], both[size:]),
        np.append(0 * half, np.maximum(offsets, 0)),
        bounds=[(-1, 1)] * size + [(0, None)] * count,
        constraints=optimize.LinearConstraint(np.hstack([rows, -np.eye(count)]), ub=-offsets),
        options={"ftol": 1e-10},
    )
    elastic = np.full(count, penalty), np.zeros(count, bool), np.zeros(count)
    program = qp.QuadraticProgram(model, gradient, -half, half, rows, offsets, *elastic)
    with xp.context():
        step = qp.solve(xp, program, np.zeros(size, int), np.zeros(count, int)).step
    assert np.abs(step).max() <= 1
    assert value(step, np.maximum(offsets + rows @ step, 0)) == pytest.approx(best.fun, abs=2e-3)
