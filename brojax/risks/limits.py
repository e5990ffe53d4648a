"""Bounds on the risk of a simulator's outputs."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from brojax.base import labels, trees
from brojax.base.trees import Node, static
from brojax.risks.measures import Risk, as_risk

Output = str | tuple[str, int]  # A name, or an entry of the array of that name.


class Limit(Node):
    """A bound on the risk, over θ, of an output's expected value.

    Under `at_least` the low side is the bad one: with `VaR(0.9)`, the bound holds with posterior
    probability 0.9. Give both bounds to keep an output within a range. If the output is an array,
    each entry's risk is bounded, by one number or by an array of its own.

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
        for name, bound in labels.adopt(bounds).items():
            if not trees.is_traced(bound):
                values = np.asarray(bound)
                if values.dtype.kind not in "iuf" or not (
                    values.size and np.isfinite(values).all()
                ):
                    raise ValueError(
                        f"{name} must be one finite number, or an array of them: got {bound!r}."
                    )
                bound = bound if labels.is_labelled(bound) else values.astype(float)
                self._set(**{name: bound if values.ndim else float(values)})
        if len(bounds) == 2 and not trees.is_traced(bounds):
            low, high = labels.bare(labels.aligned((self.at_least, self.at_most)))
            if np.any(low > high):
                raise ValueError(f"at_least is above at_most in {self}. Swap them.")
        self._set(risk=as_risk(self.risk))


class LimitRow(Node):
    """One bound of a limit, as: the risk of `sign` times the output is at most `bound`."""

    name: str = static()
    sign: int = static()
    risk: Risk
    bound: Any
    entry: int | None = static(default=None)  # Of an output that is an array, once raveled.
    shape: tuple[int, ...] = static(default=())

    @property
    def output(self) -> Output:
        """What the simulator must give for it."""
        return self.name if self.entry is None else (self.name, self.entry)


def as_limit_rows(limits: Any) -> tuple[LimitRow, ...]:
    """Check the `limits` of `minimize`."""
    limits = {} if limits is None else limits
    if not isinstance(limits, Mapping) or not all(isinstance(v, Limit) for v in limits.values()):
        raise TypeError(
            'limits must map outputs to limits, as in {"wait": bx.Limit(bx.Mean(), at_most=20)}: '
            f"got {limits!r}."
        )
    return tuple(
        LimitRow(name, sign, limit.risk, jax.tree.map(lambda own, sign=sign: sign * own, bound))
        for name, limit in limits.items()
        for sign, bound in ((1, limit.at_most), (-1, limit.at_least))
        if bound is not None
    )


def for_entries(
    sides: tuple[LimitRow, ...], outputs: Mapping[str, Any], x: Any
) -> tuple[LimitRow, ...]:
    """A side for each entry of each output, given outputs of the right shapes.

    Arithmetic drops names, so a bound that has the decision's names takes their order.
    """
    found: list[LimitRow] = []
    for side in sides:
        like: Any = outputs.get(side.name)
        shape, bound = np.shape(like), labels.matched(labels.aligned((x, side.bound))[1], like)
        try:
            bounds = (jnp if trees.is_traced(bound) else np).broadcast_to(bound, shape).ravel()
        except ValueError:
            if like is None:  # Then the simulator's own fault is the one to tell.
                found.append(side)
                continue
            raise ValueError(
                f"The bound on {side.name!r} has shape {np.shape(bound)}, and that output has "
                f"{shape}. Give one number, or one for each entry."
            ) from None
        entries = (side._replace(bound=own, entry=n, shape=shape) for n, own in enumerate(bounds))
        found += entries if shape else [side]
    return tuple(found)
