"""Bounds on the risk of a simulator's outputs."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from brojax.base import labels, trees
from brojax.base.trees import Node, PyTree, static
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
    at_most: PyTree = None
    at_least: PyTree = None

    def __post_init__(self) -> None:
        given = {"at_most": self.at_most, "at_least": self.at_least}
        bounds = {name: bound for name, bound in given.items() if bound is not None}
        if not bounds:
            raise ValueError("A Limit needs a bound, as in Limit(CVaR(0.9), at_most=20).")
        for name, bound in labels.adopt(bounds).items():
            if not trees.is_traced(bound):
                self._set(**{name: _checked(bound, name)})
        if len(bounds) == 2 and not trees.is_traced(bounds):
            low, high = labels.bare(labels.aligned((self.at_least, self.at_most)))
            if np.any(low > high):
                raise ValueError(f"at_least is above at_most in {self}. Swap them.")
        self._set(risk=as_risk(self.risk))


def _checked(bound: PyTree, name: str) -> PyTree:
    """A concrete bound as a float, or as an array that keeps any labels."""
    values = np.asarray(bound)
    if values.dtype.kind not in "iuf" or not (values.size and np.isfinite(values).all()):
        raise ValueError(f"{name} must be one finite number, or an array of them: got {bound!r}.")
    if not values.ndim:
        return float(values)
    return bound if labels.is_labelled(bound) else values.astype(float)


class LimitRow(Node):
    """One bound of a limit, as: the risk of `sign` times the output is at most `bound`."""

    name: str = static()
    sign: int = static()
    risk: Risk
    bound: PyTree
    entry: int | None = static(default=None)  # Of an output that is an array, once raveled.
    shape: tuple[int, ...] = static(default=())  # Of that array.

    @property
    def output(self) -> Output:
        """The simulator's output that it bounds."""
        return self.name if self.entry is None else (self.name, self.entry)


def as_limit_rows(limits: Mapping[str, Limit] | None) -> tuple[LimitRow, ...]:
    """Check the `limits` of `minimize`, and give a row for each of their bounds."""
    limits = {} if limits is None else limits
    if not isinstance(limits, Mapping) or not all(isinstance(v, Limit) for v in limits.values()):
        raise TypeError(
            'limits must map outputs to limits, as in {"wait": bx.Limit(bx.Mean(), at_most=20)}: '
            f"got {limits!r}."
        )
    return tuple(
        LimitRow(name, sign, limit.risk, jax.tree.map(lambda leaf, sign=sign: sign * leaf, bound))
        for name, limit in limits.items()
        for sign, bound in ((1, limit.at_most), (-1, limit.at_least))
        if bound is not None
    )


def for_entries(
    rows: tuple[LimitRow, ...], outputs: Mapping[str, PyTree], x: PyTree
) -> tuple[LimitRow, ...]:
    """A row for each entry of each output, given outputs of the right shapes."""
    found: list[LimitRow] = []
    for row in rows:
        like: PyTree = outputs.get(row.name)
        shape = np.shape(like)
        # Arithmetic drops names, so a bound that has the decision's names takes their order.
        _, bound = labels.aligned((x, row.bound))
        bound = labels.matched(bound, like)
        try:
            bounds = trees.module_for(bound).broadcast_to(bound, shape).ravel()
        except ValueError:
            if like is not None:  # A missing output is reported when the simulator is traced.
                raise ValueError(
                    f"The bound on {row.name!r} has shape {np.shape(bound)}, and that output has "
                    f"{shape}. Give one number, or one for each entry."
                ) from None
        if shape:
            for entry, value in enumerate(bounds):
                found.append(row._replace(bound=value, entry=entry, shape=shape))
        else:
            found.append(row)
    return tuple(found)
