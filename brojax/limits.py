"""Bounds on the risk of a simulator's outputs."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from brojax import trees
from brojax.risks import Risk, as_risk
from brojax.trees import Node, static


class Limit(Node):
    """A bound on the risk, over θ, of an output's expected value.

    Under `at_least` the low side is the bad one: with `VaR(0.9)`, the bound holds with posterior
    probability 0.9. Give both bounds to keep an output within a range.

    >>> def shelf(key, stock, mean):
    ...     return {"cost": stock, "out": mean + 20 * jax.random.normal(key) > stock}
    >>> limits = {"out": bx.Limit(bx.Mean(), at_most=0.05)}
    >>> print(f"{bx.minimize(key, shelf, 100, [100.0], bx.Mean(), limits=limits).x:.0f}")
    133
    """

    risk: Risk
    _: dataclasses.KW_ONLY
    at_most: Any = None
    at_least: Any = None

    def __post_init__(self) -> None:
        bounds = {name: v for name, v in vars(self).items() if name != "risk" and v is not None}
        if not bounds:
            raise ValueError("A Limit needs a bound, as in Limit(CVaR(0.9), at_most=20).")
        for name, bound in bounds.items():
            if not trees.is_traced(bound):
                if np.asarray(bound).dtype.kind not in "iuf" or np.ndim(bound) or np.isinf(bound):
                    raise ValueError(f"{name} must be one finite number: got {bound!r}.")
                self._set(**{name: float(np.asarray_chkfinite(bound))})
        if len(bounds) == 2 and not trees.is_traced(bounds) and self.at_least > self.at_most:
            raise ValueError(f"at_least is above at_most in {self}. Swap them.")
        self._set(risk=as_risk(self.risk))


class Side(Node):
    """One bound of a limit, as: the risk of `sign` times the output is at most `bound`."""

    name: str = static()
    sign: int = static()
    risk: Risk
    bound: Any


def as_sides(limits: Any) -> tuple[Side, ...]:
    """Check the `limits` of `minimize`."""
    limits = {} if limits is None else limits
    if not isinstance(limits, Mapping) or not all(isinstance(v, Limit) for v in limits.values()):
        raise TypeError(
            'limits must map outputs to limits, as in {"wait": bx.Limit(bx.Mean(), at_most=20)}: '
            f"got {limits!r}."
        )
    return tuple(
        Side(name, sign, limit.risk, sign * bound)
        for name, limit in limits.items()
        for sign, bound in ((1, limit.at_most), (-1, limit.at_least))
        if bound is not None
    )
