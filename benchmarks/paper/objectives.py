"""Section 4.3: nine objectives on fresh data sets, solved in one call by the default solver."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import brojax as bx
from benchmarks import exact
from benchmarks.paper import algorithm, datasets, figures, plug_in
from benchmarks.paper.settings import Settings
from benchmarks.report import Rows
from brojax.problems import market

BUDGET = 300_000
# The MLE's posterior is one point, so any risk of it is the expected cost there.
OBJECTIVES = {
    "MLE": ("mean", 0.0),
    "Mean": ("mean", 0.0),
    "Mean-variance 0.1": ("mean-variance", 0.1),
    **{f"VaR {alpha}": ("var", alpha) for alpha in (0.5, 0.7, 0.9)},
    **{f"CVaR {alpha}": ("cvar", alpha) for alpha in (0.5, 0.7, 0.9)},
}
Draws = dict[str, np.ndarray]


def run(settings: Settings) -> Rows:
    """One row for each objective, and one that counts the MLEs outside the prior's support."""
    totals = datasets.totals(settings.replications, 10)
    draws = posteriors(totals)
    results = solve(draws)
    prices = np.asarray(results.x, float)
    costs, gaps = plug_in.true_cost(prices), solver_gaps(draws, prices)
    if settings.figures:
        best = plug_in.best_price(*exact.TRUE_THETA)
        for name, values, edges, label, mark in [
            ("prices", prices, np.linspace(10, 50, 21), "Price (50 stands for more)", best),
            ("costs", costs, np.linspace(-7.5, 0, 16), "True cost", plug_in.true_cost(best).item()),
        ]:
            samples = dict(zip(OBJECTIVES, values.T, strict=True))
            figures.histograms(settings.figures / f"paper-{name}.png", samples, edges, label, mark)

    failed = ~np.isin(results.status, [bx.Status.CONVERGED, bx.Status.OUT_OF_BUDGET])
    rows: Rows = [
        {
            "objective": name,
            "median_price": float(np.median(prices[:, i])),
            "price_sd": float(prices[:, i].std()),
            "above_50": int(np.sum(prices[:, i] > 50)),
            "mean_cost": float(costs[:, i].mean()),
            "cost_sd": float(costs[:, i].std()),
            "worst_cost": float(costs[:, i].max()),
            "median_gap": float(np.median(gaps[:, i])),
            "worst_gap": float(gaps[:, i].max()),
            "failed": int(failed[:, i].sum()),
        }
        for i, name in enumerate(OBJECTIVES)
    ]
    estimates = np.array(plug_in.maximum_likelihood(totals))
    outside = int((np.clip(estimates, *market.SENSITIVITIES) != estimates).any(0).sum())
    negative = int((estimates < 0).any(0).sum())
    return [*rows, {"data_sets": len(totals), "mle_outside": outside, "mle_negative": negative}]


def sample(totals: np.ndarray) -> Draws:
    """NUTS draws for every data set, in one compiled call."""

    def one(key: jax.Array, totals: jax.Array) -> Draws:
        return bx.nuts(key, market.model, *algorithm.observations(totals), num_chains=8).draws

    return bx.batch(one)(jax.random.split(jax.random.key(4), len(totals)), totals)


def posteriors(totals: np.ndarray) -> Draws:
    """Draws by data set and objective. The MLE's are all the likeliest θ in the prior's support."""
    sampled = sample(totals)
    is_mle = np.array([name == "MLE" for name in OBJECTIVES])[:, None]
    # Each side's likelihood has one peak, so clipping gives the constrained maximum.
    estimates = np.clip(plug_in.maximum_likelihood(totals), *market.SENSITIVITIES).astype("float32")
    return {
        side: np.where(is_mle, estimate[:, None, None], sampled[side][:, None])
        for side, estimate in zip(("customer", "provider"), estimates, strict=True)
    }


def solve(draws: Draws) -> bx.Result:
    """Every data set under every objective, in one compiled call."""
    kinds, levels = (np.array(column) for column in zip(*OBJECTIVES.values(), strict=True))
    is_var, is_cvar = (jnp.asarray(kinds == kind, float) for kind in ("var", "cvar"))

    def one(
        key: jax.Array, draws: Draws, is_var: jax.Array, is_cvar: jax.Array, level: jax.Array
    ) -> bx.Result:
        tail = is_var * bx.VaR(level) + is_cvar * bx.CVaR(level)
        risk = tail + (1 - is_var - is_cvar) * bx.MeanVariance(level)
        problem = market.simulate, market.START, bx.Posterior(draws), risk, market.CONSTRAINT
        return bx.minimize(key, *problem, budget=BUDGET)

    # Under vmap every solve would pay for the largest grid that any of them asks for.
    def data_set(keys: jax.Array, draws: Draws) -> bx.Result:
        return jax.lax.map(lambda each: one(*each), (keys, draws, is_var, is_cvar, levels))

    keys = jax.random.split(jax.random.key(5), draws["customer"].shape[:2])
    return jax.lax.map(lambda each: data_set(*each), (keys, draws))


def solver_gaps(draws: Draws, prices: np.ndarray) -> np.ndarray:
    """How far each price's exact risk over its draws is above the least at any price."""

    def risk(price: float, index: tuple[int, ...]) -> float:
        theta = (draws[side][index].astype(float) for side in ("customer", "provider"))
        objective = list(OBJECTIVES.values())[index[1]]
        return exact.empirical_risk(exact.market_cost(price, *theta), *objective)

    gaps = np.empty(prices.shape)
    for index in np.ndindex(prices.shape):
        _, least = exact.minimum(functools.partial(risk, index=index), np.geomspace(5, 400, 14))
        gaps[index] = risk(prices.item(index), index) - least
    return gaps
