"""The methods of Table 1, each given an oracle `f(x) -> (value, gradient)`.

A method is a function of the oracle and a seed. It returns its answer after each of 1, …, 100
evaluations, so one run serves every budget: none of them looks at how many evaluations remain.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, stats

from benchmarks.paper.published import EVALUATIONS
from brojax.problems.quadratic import START

Oracle = Callable[[float], tuple[float, float]]
BUDGET = max(EVALUATIONS)


def step_size(count: Any) -> Any:
    """The paper's 0.05/(1 + t)^0.8, where t is one more than the steps taken."""
    return 0.05 / (2 + count) ** 0.8


def descent(oracle: Oracle, seed: int) -> np.ndarray:
    """Gradient descent with Algorithm 1's steps."""
    path = [START]
    for count in range(BUDGET):
        path.append(path[-1] - step_size(count) * oracle(path[-1])[1])
    return np.array(path[1:])


def l_bfgs(oracle: Oracle, seed: int) -> np.ndarray:
    """SciPy's L-BFGS-B within ±10. The answer is its last accepted iterate."""
    metered, answers = _Metered(oracle), np.full(BUDGET, START)

    def accept(x: np.ndarray) -> None:
        answers[len(metered.points) - 1 :] = x[0]

    with contextlib.suppress(_BudgetSpent):
        optimize.minimize(
            metered, [START], method="L-BFGS-B", jac=True, bounds=[(-10, 10)], callback=accept
        )
    return answers


def nelder_mead(oracle: Oracle, seed: int) -> np.ndarray:
    """SciPy's Nelder-Mead. The answer is the point with the lowest value seen."""
    metered = _Metered(oracle)
    with contextlib.suppress(_BudgetSpent):
        optimize.minimize(lambda x: metered(x)[0], [START], method="Nelder-Mead")
    return metered.best_so_far()


def expected_improvement(oracle: Oracle, seed: int) -> np.ndarray:
    """Expected improvement within ±5 from four Sobol points, answering as Nelder-Mead does."""
    # Imported here because only the `benchmarks` extra installs them.
    from bayes_opt import TargetSpace, acquisition
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    metered, random = _Metered(oracle), np.random.RandomState(seed)
    space = TargetSpace(None, {"x": (-5, 5)}, allow_duplicate_points=True)
    improvement = acquisition.ExpectedImprovement(xi=0.0)
    kernel = kernels.ConstantKernel() * kernels.Matern(nu=2.5) + kernels.WhiteKernel(
        1e-4, (1e-9, 1)
    )
    design = 10 * stats.qmc.Sobol(1, seed=seed).random(4) - 5
    for count in range(BUDGET):
        if count < len(design):
            x = design[count]
        else:
            # The kernel's parameters settle early, and fitting them is most of the cost.
            optimizer = "fmin_l_bfgs_b" if count < 20 or count % 10 == 0 else None
            process = GaussianProcessRegressor(kernel, optimizer=optimizer, normalize_y=True)
            x = improvement.suggest(process, space, n_random=500, n_smart=0, random_state=random)
            kernel = process.kernel_
        space.register(x, -metered(x)[0])  # The package maximizes.
    return metered.best_so_far()


class _BudgetSpent(Exception):
    """Stops a SciPy solver at once. Its own limits let it finish an iteration first."""


class _Metered:
    """An oracle that records its evaluations, and refuses to exceed the budget."""

    def __init__(self, oracle: Oracle) -> None:
        self.oracle = oracle
        self.points: list[float] = []
        self.values: list[float] = []

    def __call__(self, x: np.ndarray) -> tuple[float, float]:
        if len(self.points) == BUDGET:
            raise _BudgetSpent
        value, slope = self.oracle(float(x[0]))
        self.points.append(float(x[0]))
        self.values.append(value)
        return value, slope

    def best_so_far(self) -> np.ndarray:
        return np.array([self.points[np.argmin(self.values[: k + 1])] for k in range(BUDGET)])
