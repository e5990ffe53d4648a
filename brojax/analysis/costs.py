"""The posterior distribution of a decision's expected cost, which every risk summarizes."""

import chex
import numpy as np

from brojax.base import trees
from brojax.base.trees import PyTree
from brojax.estimation.scenarios import ScenarioSampler
from brojax.posteriors import PosteriorLike, as_posterior
from brojax.rewrites.stratify import NoiseIndex
from brojax.simulation import faults
from brojax.simulation.cells import Cells
from brojax.simulation.estimators import as_estimator
from brojax.simulation.kernel import Kernel
from brojax.simulation.program import Simulator

# Scenarios in a block share their noise, which is fast. Many blocks keep it from shifting them all.
_BLOCKS, _BLOCK_SCENARIOS = 64, 64


def expected_costs(
    key: chex.PRNGKey,
    simulate: Simulator,
    x: PyTree,
    posterior: PosteriorLike,
    *,
    budget: int = 2_000_000,
) -> np.ndarray:
    """The expected cost of decision `x` under each of 4,096 independent draws of θ.

    Calls with the same key meet the same draws and noise, so two decisions can be compared draw by
    draw. Each entry is a mean of simulator runs, whose noise widens the distribution a little: for
    a risk with its interval, use `evaluate`. It does not work under `jit`.

    Args:
        budget: Simulator runs in all, from 4,096. The draws share them equally.

    >>> def cost(key, x, theta):
    ...     return x * theta + jax.random.normal(key)
    >>> costs = bx.expected_costs(key, cost, 2.0, dist.Normal(5.0, 1.0))
    >>> print(costs.shape, f"{costs.mean():.0f} ± {costs.std():.0f}")
    (4096,) 10 ± 2
    """
    count = _BLOCKS * _BLOCK_SCENARIOS
    runs = trees.as_count(budget, "budget", count) // count
    estimator, posterior = as_estimator(simulate).cost_only(), as_posterior(posterior)
    key, x, theta = trees.as_key(key), trees.as_decision(x), posterior.theta_shape()
    kernel = Kernel(estimator.prepare(key, x, theta), key, x, theta, gradient=False)
    thetas = ScenarioSampler(kernel, posterior).independent(0, count, count)
    scenario = np.arange(count)
    noise = NoiseIndex(scenario // _BLOCK_SCENARIOS, 0, 1, 0, runs)
    cells = Cells(trees.ravel(x, np)[None], 0, thetas, scenario[:, None], noise, runs)
    with kernel.xp.context():
        sums = kernel.sums(cells, 0)
    if kernel.fault:
        raise faults.explain(kernel.estimator, kernel.fault, x)
    return np.ravel(sums) / runs
