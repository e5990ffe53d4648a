"""Risk measures: differentiable functions of the scenarios' expected costs.

The gradient of a risk with respect to the n values is a vector of weights, and the gradient
with respect to the decision is the weighted sum of the scenario gradients. Nothing else in
the library needs to know which risk it has.
"""

# Risks call each other's `_measure`, which users' subclasses may define in place of `reduce`.
# ruff: noqa: SLF001

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from brojax.base.arrays import Bool, Float, Int
from brojax.base.functions import Function, as_function
from brojax.base.labels import adopt, bare
from brojax.base.trees import Node, is_traced
from brojax.risks.ranks import of_rank

Terms = tuple[tuple[Float, "Risk"], ...]  # The weight and the risk of each term of a blend.


class Risk(Node):
    """A function from a vector of losses to one number. Risks add, and scale by numbers.

    >>> blend = 0.5 * bx.Mean() + 0.5 * bx.CVaR(0.75)
    >>> print(f"{blend(jnp.arange(5.0)):.1f}")
    2.9
    """

    __array_ufunc__ = None  # NumPy scalars then defer to __rmul__.

    def __call__(self, losses: ArrayLike, where: jax.Array | None = None) -> jax.Array:
        """The risk of `losses`, counting only entries marked in `where`. NaN stays NaN."""
        losses = jnp.asarray(bare(adopt(losses)))
        if losses.ndim != 1 or not losses.size:
            raise ValueError(
                f"A risk needs a non-empty vector of losses, one for each scenario: got shape "
                f"{losses.shape}. Use jax.vmap for a batch."
            )
        if any(map(np.ndim, jax.tree.leaves(self, lambda node: isinstance(node, FunctionRisk)))):
            raise ValueError(f"{self} is a batch of risks. Map over it with jax.vmap or bx.batch.")
        losses = losses.astype(jnp.result_type(losses, float))
        if where is not None:
            losses = jnp.where(where, losses, 0)
        return _nan_unless(~jnp.isnan(losses).any(), lambda v: self._measure(v, where), losses)

    def reduce(self, losses: jax.Array, where: jax.Array | None) -> jax.Array:
        """What a subclass defines: the risk of the losses that `where` marks, or of all if None."""
        raise NotImplementedError(f"{type(self).__name__} must define reduce(losses, where).")

    def _measure(self, losses: jax.Array, where: jax.Array | None) -> jax.Array:
        """Another name for `reduce`. This is the one that is called, so either may be defined."""
        return self.reduce(losses, where)

    def __add__(self, other: "RiskLike") -> "Risk":
        if isinstance(other, int) and other == 0:  # The start of the built-in sum().
            return self
        return WeightedSum(terms_of(self) + terms_of(as_risk(other)))

    __radd__ = __add__

    def __mul__(self, weight: Float) -> "Risk":
        weight = _parameter(weight, np.isfinite, "A risk's weight must be a finite number")
        return WeightedSum(scaled_terms(weight, self))

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(_show, self._fields().values()))})"


class Mean(Risk):
    """The average loss: the risk-neutral choice."""

    def reduce(self, losses: jax.Array, where: jax.Array | None) -> jax.Array:
        return jnp.mean(losses, where=where)


class MeanVariance(Risk):
    """The mean plus `a` times the sample variance (divisor n − 1).

    The gradient multiplies values by gradients, so it is unbiased only when the two come from
    independent runs. `minimize` and `evaluate_gradient` see to that. In your own loop, take
    `values` and `grads` from two calls of the grid, with different keys and the same scenarios.
    """

    a: Float

    def __post_init__(self) -> None:
        rule = "The variance weight a must be a finite number, zero or more"
        self._set(a=_parameter(self.a, lambda a: np.isfinite(a) & (a >= 0), rule))

    def reduce(self, losses: jax.Array, where: jax.Array | None) -> jax.Array:
        mean = jnp.mean(losses, where=where)
        squares = jnp.sum((losses - mean) ** 2, where=where)
        variance = squares / jnp.maximum(_count(losses, where) - 1, 1)
        return mean + jnp.where(self.a >= 0, self.a, jnp.nan).astype(losses.dtype) * variance


class _TailRisk(Risk):
    """A weighted average of the losses, whose weights depend only on their ranks."""

    alpha: Float

    def __post_init__(self) -> None:
        rule = "alpha must be at least 0 and below 1 (write 0.95 for 95%, or use WorstCase())"
        self._set(alpha=_parameter(self.alpha, _is_level, rule))

    def reduce(self, losses: jax.Array, where: jax.Array | None) -> jax.Array:
        fixed = jax.lax.stop_gradient(losses)
        if where is not None:
            fixed = jnp.where(where, fixed, jnp.nan)  # NaN sorts last, and compares false.
        weights = self._weights(fixed, _count(losses, where)).astype(losses.dtype)
        valid = _is_level(self.alpha)  # A traced alpha has not been checked.
        return _nan_unless(valid, lambda v: jnp.sum(weights * jnp.where(weights > 0, v, 0)), losses)

    def _weights(self, losses: jax.Array, count: Int) -> jax.Array:
        """Each loss's weight. Only `count` of the losses are in use, and the rest are NaN."""
        raise NotImplementedError

    def _quantile(self, losses: jax.Array, count: Int) -> jax.Array:
        """The loss of rank ⌈α count⌉."""
        # 0.55 * 100 rounds to just above 55, so step down two roundings before the ceiling.
        position = jnp.asarray(self.alpha * count)
        rank = jnp.ceil(position * (1 - 2 * jnp.finfo(position.dtype).eps)).astype(int)
        return of_rank(losses, jnp.maximum(rank, 1))


class VaR(_TailRisk):
    """Value at risk: the loss of rank ⌈αn⌉. Tied losses share its weight.

    >>> print(bx.VaR(0.55)(jnp.arange(1, 101)))
    55.0
    """

    def _weights(self, losses: jax.Array, count: Int) -> jax.Array:
        tied = losses == self._quantile(losses, count)
        return tied / tied.sum()


class CVaR(_TailRisk):
    """Conditional value at risk: the mean of the worst 1 − α of the losses.

    The scenario on the boundary counts by its fractional share, so the weights sum to one.

    >>> print(f"{bx.CVaR(0.75)(jnp.arange(5.0)):.1f}")
    3.8
    """

    def _weights(self, losses: jax.Array, count: Int) -> jax.Array:
        boundary = self._quantile(losses, count)
        above, tied = losses > boundary, losses == boundary
        tail = jnp.maximum((1 - self.alpha) * count, above.sum())
        return (above + tied * (tail - above.sum()) / tied.sum()) / tail


class WorstCase(Risk):
    """The largest loss: the limit of VaR and CVaR as α goes to 1."""

    def reduce(self, losses: jax.Array, where: jax.Array | None) -> jax.Array:
        return jnp.max(losses, where=where, initial=-jnp.inf)


class Outcomes(Risk):
    """The risk of a single run's cost, over θ and luck together: one bad day, or one period's loss.

    It can be blended with `Mean()` and with other `Outcomes`.

    >>> def loss(key, x, theta):
    ...     return x * (theta + jax.random.normal(key))
    >>> print(f"{bx.evaluate(key, loss, 1.0, [0.0], bx.Outcomes(bx.CVaR(0.9))).value:.1f}")
    1.8
    """

    risk: Risk

    def __post_init__(self) -> None:
        self._set(risk=as_risk(self.risk))
        if has_term(self.risk, (WorstCase, Outcomes, Regret)):
            raise ValueError(f"Outcomes cannot hold {self.risk}. Give it one such as CVaR(0.99).")

    def reduce(self, losses: jax.Array, where: jax.Array | None) -> jax.Array:
        return self.risk._measure(losses, where)


class Regret(Risk):
    """The risk of the expected cost less the least that any decision could have under that θ.

    It ignores what no decision can change. `minimize`, `evaluate` and `compare` take it, and first
    solve for each of a few thousand draws.

    >>> def cost(key, x, theta):
    ...     return (x - theta) ** 2 + 100 * theta
    >>> print(f"{abs(bx.minimize(key, cost, 1.0, dist.Normal(), bx.Regret(bx.CVaR(0.9))).x):.1f}")
    0.0
    """

    risk: Risk

    def __post_init__(self) -> None:
        self._set(risk=as_risk(self.risk))
        if has_term(self.risk, (Outcomes, Regret)):
            raise ValueError(f"Regret cannot hold {self.risk}. Give it one such as CVaR(0.9).")

    def reduce(self, losses: jax.Array, where: jax.Array | None) -> jax.Array:
        raise ValueError(
            "Regret needs each θ's least cost, which only minimize, evaluate and compare find. "
            "Subtract those costs yourself, and use the risk inside it."
        )


class WeightedSum(Risk):
    """A blend of risks. It is what adding and scaling them gives."""

    terms: Terms

    def reduce(self, losses: jax.Array, where: jax.Array | None) -> jax.Array:
        total = sum(weight * risk._measure(losses, where) for weight, risk in self.terms)
        return jnp.asarray(total, losses.dtype)

    def __repr__(self) -> str:
        return " + ".join(f"{_show(weight)} * {risk}" for weight, risk in self.terms)


class FunctionRisk(Risk):
    """A user's differentiable function of the losses."""

    function: Function

    def reduce(self, losses: jax.Array, where: jax.Array | None) -> jax.Array:
        if where is not None:
            raise ValueError(
                "A risk written as a function needs the same number of scenarios at every step. "
                "Give the schedule a constant `scenarios`, or use the built-in risks."
            )
        value = self.function(losses)
        if jnp.shape(value) != ():
            raise ValueError(f"A risk must return one number: got shape {jnp.shape(value)}.")
        return jnp.asarray(value, losses.dtype)

    def __repr__(self) -> str:
        return repr(self.function)


RiskLike = Risk | Callable[[jax.Array], Float]


def as_risk(risk: RiskLike) -> Risk:
    """Accept a built-in risk or a function of the losses."""
    if isinstance(risk, Risk):
        return risk
    if isinstance(risk, type) or not callable(risk):
        raise TypeError(
            f"risk must be such as Mean(), CVaR(0.9) or a function of the losses: got {risk!r}."
        )
    return FunctionRisk(as_function(risk, "risk"))


def terms_of(risk: Risk) -> Terms:
    """The weight and the risk of each term of a blend. Any other risk is its own only term."""
    return risk.terms if isinstance(risk, WeightedSum) else ((1.0, risk),)


def scaled_terms(factor: Float, risk: Risk) -> Terms:
    """The terms of `factor` times the risk."""
    return tuple((factor * weight, term) for weight, term in terms_of(risk))


def has_term(risk: Risk, kind: type | tuple[type, ...]) -> bool:
    """Whether the risk, or a term of it, is of this kind."""
    return any(isinstance(term, kind) for _, term in terms_of(risk))


def _is_level(alpha: Float) -> Bool:
    return (alpha >= 0) & (alpha < 1)


def _nan_unless(valid: Bool, measure: Callable[..., jax.Array], losses: jax.Array) -> jax.Array:
    """The measure of the losses, or NaN. So is its gradient, since zero would mean an optimum."""
    factor = jnp.where(valid, 1, jnp.nan).astype(losses.dtype)
    return factor * measure(factor * losses)


def _count(losses: jax.Array, where: jax.Array | None) -> Int:
    return losses.size if where is None else where.sum()


def _parameter(value: Float, valid: Callable[[np.ndarray], Bool], rule: str) -> Float:
    """Check a concrete parameter. Scalars become floats, so a new value compiles nothing."""
    if is_traced(value):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not np.all(valid(array)):
        raise ValueError(f"{rule}: got {value!r}.")
    exact = array.astype(str).astype(float)  # A float32 0.55 stays 0.55, and keeps its rank.
    return jnp.asarray(exact) if array.ndim else float(exact)


def _show(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
