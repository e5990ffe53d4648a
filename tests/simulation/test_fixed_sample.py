"""The paper's nested estimators against the quadratic's closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import brojax as bx
from brojax.risks import as_risk
from tests import quadratic
from tests.quadratic import cvar, mean, var, variance


def entropic(losses):
    return 4 * (jax.nn.logsumexp(losses / 4) - jnp.log(losses.size))


CLOSED_FORMS = [
    (bx.Mean(), mean),
    (bx.MeanVariance(0.1), lambda x: mean(x) + 0.1 * variance(x)),
    (bx.VaR(0.75), lambda x: var(x, 0.75)),
    (bx.CVaR(0.75), lambda x: cvar(x, 0.75)),
    (0.5 * bx.Mean() + 0.5 * bx.CVaR(0.9), lambda x: (mean(x) + cvar(x, 0.9)) / 2),
    (entropic, lambda x: mean(x) + variance(x) / 8),
]


@pytest.mark.parametrize(
    ("objective", "x", "minimum"),
    [(cvar, 0.474775, -2.386470), (var, 0.597665, -3.710006)],
)
def test_the_closed_forms_give_the_published_optima(objective, x, minimum):
    best = quadratic.optimum(lambda x: objective(x, 0.75))
    assert (best, objective(best, 0.75)) == pytest.approx((x, minimum), abs=1e-6)


@jax.jit
def replicates(key, weights):
    """Weights that pick one risk let all of them share a compilation."""
    risk = sum(as_risk(term) * w for w, (term, _) in zip(weights, CLOSED_FORMS, strict=True))

    def estimate(key):
        f = bx.fixed_sample(key, quadratic.simulate, quadratic.posterior(), risk, 2000, 64)
        return jnp.stack(f(1.0))

    return jax.lax.map(estimate, jax.random.split(key, 60))


@pytest.mark.parametrize("index", range(len(CLOSED_FORMS)))
def test_values_and_gradients_are_centred_on_the_closed_form(key, index):
    exact, found = CLOSED_FORMS[index][1], replicates(key, np.eye(len(CLOSED_FORMS))[index])
    quadratic.assert_centred(found, [exact(1.0), quadratic.slope(exact, 1.0)])


def test_scipy_solves_a_large_problem_on_the_fixed_sample(key):
    def simulate(key, x, theta):
        return jnp.sum((x - theta) ** 2)

    centre = np.arange(20.0)
    f = bx.fixed_sample(key, simulate, centre[None], bx.CVaR(0.5), 4, 2)
    np.testing.assert_allclose(f(np.zeros(20))[1], -2 * centre)
    fit = scipy.optimize.minimize(f, np.zeros(20), jac=True, method="L-BFGS-B")
    np.testing.assert_allclose(fit.x, centre, atol=1e-4)


def test_a_new_key_or_alpha_compiles_nothing(compilations):
    def estimate(seed, alpha):
        settings = quadratic.simulate, quadratic.draws(50, seed), bx.CVaR(alpha), 16, 2
        return float(bx.fixed_sample(jax.random.key(seed), *settings)(1.0)[0])

    first = estimate(0, 0.5)
    with compilations() as compiled:
        assert estimate(0, 0.5) == first != estimate(1, 0.75)
    assert compiled == []


def miss(key, x, theta):
    return jnp.sum((x - theta) ** 2) if theta.ndim else (x - theta) ** 2


@pytest.mark.parametrize("method", ["SLSQP", "TNC", "L-BFGS-B", "BFGS"])
@pytest.mark.parametrize("theta", [2.0, [2.0], [2.0, 3.0]], ids=str)
def test_scipys_methods_take_it_as_it_is(key, method, theta):
    objective = bx.fixed_sample(key, miss, [theta], bx.Mean(), 2, 1)
    found = scipy.optimize.minimize(objective, np.zeros(np.size(theta)), jac=True, method=method)
    np.testing.assert_allclose(found.x, np.ravel(theta), atol=1e-3)
