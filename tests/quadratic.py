"""The paper's quadratic example, whose expected cost is normal under the posterior."""

import jax
import numpy as np
import numpyro.distributions as dist
import scipy.optimize
from scipy.stats import norm

MEANS, SPREADS = np.array([-15.0, 10.0]), np.array([4.0, 2.0])
QUICK_TO_COMPILE = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    QUICK_TO_COMPILE["xla_cpu_use_fusion_emitters"] = False


def posterior():
    return dist.Normal(MEANS, SPREADS)


def draws(count, seed=0):
    return np.random.default_rng(seed).normal(MEANS, SPREADS, (count, 2))


def simulate(key, x, theta):
    return x * theta[0] * (1 + jax.random.normal(key) / 10) + x**2 * theta[1]


def mean(x):
    return -15 * x + 10 * x**2


def variance(x):
    return 16 * x**2 + 4 * x**4


def var(x, alpha):
    return mean(x) + norm.ppf(alpha) * variance(x) ** 0.5


def cvar(x, alpha):
    return mean(x) + norm.pdf(norm.ppf(alpha)) / (1 - alpha) * variance(x) ** 0.5


def slope(objective, x):
    return (objective(x + 1e-6) - objective(x - 1e-6)) / 2e-6


def optimum(objective):
    return scipy.optimize.minimize_scalar(objective, bounds=(0.01, 2), options={"xatol": 1e-8}).x


def assert_centred(replicates, truth):
    """Independent replicates, on the leading axis, average within four standard errors of truth."""
    replicates = np.asarray(replicates, float)
    error = replicates.std(0, ddof=1) / len(replicates) ** 0.5
    np.testing.assert_array_less(np.abs(replicates.mean(0) - truth), 4 * error)
