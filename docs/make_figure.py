"""Draw the README's picture. Run `python docs/make_figure.py`."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import brojax as bx
from brojax.problems import market

TRUTH = {"customer": 0.1, "provider": 0.05}  # The θ from which the paper simulated its data.
PRICES = np.geomspace(4, 170, 80)


def profit_curves(key: jax.Array, thetas: dict[str, np.ndarray]) -> np.ndarray:
    """Minus the expected cost, with a row for each price and a column for each θ."""
    grid = jax.jit(bx.nested_value_and_grad(market.simulate, inner=512))
    return -np.array([grid(key, price, thetas)[0] for price in PRICES])


def main() -> None:
    """Solve the paper's market for the best fit and for CVaR, and draw both prices."""
    fit_key, solve_key, curve_key = jax.random.split(jax.random.key(0), 3)
    problem = market.problem()
    posterior, best_fit = problem.infer(fit_key), problem.best_fit(fit_key)

    def solve(source: bx.Posterior, risk: bx.Risk) -> float:
        result = bx.minimize(
            solve_key, problem.simulate, problem.start, source, risk, problem.constraint
        )
        return float(result.x)

    plug_in, cautious = solve(best_fit, bx.Mean()), solve(posterior, bx.CVaR(0.7))
    draws = posterior.sample(curve_key, 40)
    thetas = {name: np.r_[TRUTH[name], best_fit.draws[name], draws[name]] for name in TRUTH}
    true, fitted, *plausible = profit_curves(curve_key, thetas).T

    figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.7), layout="constrained")
    left.plot(PRICES, np.transpose(plausible), color="0.78", linewidth=0.8)
    left.plot(PRICES, fitted, color="C3")
    left.text(66, 78, "best fit", color="C3", ha="right")
    left.text(60, -12, "40 posterior draws", color="0.4")
    left.set(title="What the data suggest", ylabel="expected profit", ylim=(-15, 105))
    right.plot(PRICES, true, color="black")
    right.set(title="The truth, on a finer scale", ylim=(-1.3, 9.1))

    for label, price, color in (("cautious", cautious, "C0"), ("best-fit", plug_in, "C3")):
        earned = np.interp(price, PRICES, true)
        note = f"{label} price {price:.0f}\nearns {earned:.1f}"
        right.plot(price, earned, "o", color=color)
        right.annotate(note, (price, earned), (6, 5), textcoords="offset points", color=color)
        for ax in (left, right):
            ax.axvline(price, color=color, linestyle=":")
    for ax in (left, right):
        ax.set(xlabel="price", xlim=(0, 185))
        ax.spines[["top", "right"]].set_visible(False)
    title = (
        "On this data set, the best-fit price earns nothing and the cautious one nearly the most"
    )
    figure.suptitle(title, weight="bold")
    figure.savefig(Path(__file__).parent / "figures" / "caution.png", dpi=110)


if __name__ == "__main__":
    main()
