"""The step: the least point of a quadratic model within the feasible set.

A set is known only through its projection Π. The least point is a fixed point of
x ↦ Π(x − t·gradient), and Newton's method on that equation needs only Π's derivative, which also
carries the set's own curvature. Each round takes a projected gradient step, which finds the face,
and then searches along the Newton step (Moré and Toraldo, 1991).
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from brojax import trees
from brojax.arrays import Array, Host
from brojax.compiled import compiled
from brojax.constraints import Constraint, Simplex
from brojax.polyhedron import Polyhedron
from brojax.trees import PyTree

_ROUNDS = 24
_SEARCH = np.append(0.0, 2.0 ** -np.arange(15))


class Region:
    """A feasible set, over raveled decisions, with whole numbers relaxed.

    Attributes:
        shape: The set as linear limits, if it is handled as those.
        whole: Which coordinates are whole numbers.
    """

    def __init__(self, xp: Host, constraint: Constraint, like: PyTree) -> None:
        self.xp, self.constraint, self.like = xp, constraint, like
        self.dtype, self.whole = trees.dtype_of(like), constraint._whole(like)
        self.shape: Any = None if isinstance(constraint, Simplex) else constraint._polyhedron(like)
        self.separable = self.shape is not None and not len(self.shape.rows)

    def within(self, shape: Polyhedron | None) -> "Region":
        """With other linear limits."""
        region = copy.copy(self)
        region.shape = shape
        return region

    def steps_from(self, x: Array, units: Array) -> "Region":
        """The steps that linear limits allow, in these units and at the working precision."""
        steps = self.within(self.shape.steps_from(self.xp, x, units))
        steps.dtype = x.dtype
        return steps

    def slide(self, x: Array, rates: Array, gradients: Array) -> Array:
        """The projected gradient step for each row, with each coordinate at its own rate."""
        if self.separable or self.shape is None:
            return self.project(x - rates * gradients) - x
        units = self.xp.sqrt(rates)
        return units * self.steps_from(x, units).project(-units * gradients)

    def pinned(self, which: Array, values: Array) -> "Region":
        """With some coordinates held at these values. Both may have a row for each point."""
        if self.shape is None:
            return self
        xp, (low, high, *_) = self.xp, self.shape
        low = xp.where(which, xp.maximum(low, values), low)
        high = xp.where(which, xp.minimum(high, values), high)
        return self.within(self.shape._replace(low=low, high=high))

    def sizes(self, x: Array) -> Array:
        """A scale for each coordinate. Those that the set ties together may have to share one."""
        if self.separable:
            return x
        return self.xp.where((x != 0) & (self.shape is not None), x, self.xp.rms(x))

    def project(self, points: Array) -> Array:
        """The nearest points, on the last axis, that the decision's type can hold."""
        xp = self.xp
        if self.shape is None:
            return xp.real(_project(self.constraint, self.like, points.astype(self.dtype)))
        return xp.real(self.shape.project(xp, points, self.dtype).astype(self.dtype))

    def tangent(self, point: Array) -> Array:
        """The projection's derivative: a matrix, or its diagonal for a box."""
        if self.shape is None:
            return self.xp.real(_tangent(self.constraint, self.like, point.astype(self.dtype)))
        if self.separable:
            return self.xp.real((point > self.shape.low) & (point < self.shape.high))
        return self.shape.tangent(self.xp, point, self.dtype)


class Face(NamedTuple):
    """The model where the set lets the decision move."""

    rates: Array  # The t of each coordinate: one over its curvature, or over the largest.
    tangent: Array
    cuts: Array = None  # The gradients of the simulated limits that bind, and zeros for the rest.

    def free(self, xp: Host) -> Array:
        """Which coordinates can move."""
        return (self.tangent if self.tangent.ndim == 1 else xp.diag(self.tangent)) > 1e-6

    def respond(self, xp: Host, root: Array, gradients: Array) -> Array:
        """How far the least point moves back for each row of `gradients`."""
        moves = self._within_set(xp, root, gradients)
        return moves if self.cuts is None else moves - moves @ self.cuts.T @ self.levers(xp, root)

    def levers(self, xp: Host, root: Array) -> Array:
        """For each cut, the cheapest move that raises it by one and leaves the others alone."""
        moves = self._within_set(xp, root, self.cuts)
        gram = moves @ self.cuts.T
        reach = xp.diag(gram) * (xp.diag(gram) > 1e-6 * self.cuts**2 @ self.rates)
        units = xp.ratio(1, xp.sqrt(xp.abs(reach)))[:, None]
        return units * xp.linalg.pinv(units * gram * units.T, rtol=1e-5) @ (units * moves)

    def _within_set(self, xp: Host, root: Array, gradients: Array) -> Array:
        scale, tangent = xp.sqrt(self.rates), self.tangent
        scaled, identity = scale[:, None] * root, xp.eye(len(scale))
        right = (gradients * scale).T
        if tangent.ndim == 1:
            free = tangent[:, None] * scaled
            system, right = free @ free.T + xp.diag(1 - tangent), tangent[:, None] * right
        else:
            system, right = tangent @ scaled @ scaled.T + identity - tangent, tangent @ right
        ridge = 4 * xp.finfo(system.dtype).eps * identity
        return xp.linalg.solve(xp.nan_to_num(system) + ridge, right).T * scale


def newton_step(region: Region, root: Array, x: Array, gradient: Array) -> tuple[Array, Face]:
    """The step to the model's least point, and the face there. Its Hessian is root @ root.T."""
    xp, curvatures = region.xp, region.xp.sum(root**2, 1)
    if region.separable:
        return _descend(region, root, x, gradient, 1 / curvatures)
    if region.shape is None:
        return _descend(region, root, x, gradient, xp.full_like(x, 1 / curvatures.max()))
    # Linear limits can be projected onto in any units, so each coordinate gets its own.
    units = 1 / xp.sqrt(curvatures)
    steps, rates = region.steps_from(x, units), xp.ones_like(x)
    step, face = _descend(steps, root * units[:, None], 0 * x, gradient * units, rates)
    return region.project(x + step * units) - x, face._replace(rates=units**2)


def _descend(
    region: Region, root: Array, x: Array, gradient: Array, rates: Array
) -> tuple[Array, Face]:
    xp = region.xp

    def slope(point: Array) -> Array:
        return gradient + root @ ((point - x) @ root)

    def search(point: Array, direction: Array) -> tuple[Array, Array]:
        moves = region.project(point + _SEARCH[:, None] * direction) - point
        changes = moves @ slope(point) + xp.sum((moves @ root) ** 2, 1) / 2
        best = xp.argmin(xp.nan_to_num(changes, nan=np.inf))
        return point + moves[best], changes[best]

    def face(point: Array) -> Face:
        return Face(rates, region.tangent(point - rates * slope(point)))

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        rounds, point, gained, _, _ = state
        point, first = search(point, -rates * slope(point))
        before = face(point)
        # What the face holds goes to the set's edge, and the rest follows the model from there.
        held = region.project(point - rates * slope(point)) - point
        tangent = before.tangent
        held -= tangent * held if tangent.ndim == 1 else tangent @ held
        point, second = search(point, held - before.respond(xp, root, slope(point + held)[None])[0])
        gained, after = gained + first + second, face(point)
        moved = xp.abs(after.tangent - tangent).max() > 1e-3
        going = (moved | (not region.separable)) & (first + second < 1e-6 * gained)
        return rounds + 1, point, gained, after, going

    start = 0, x, xp.real(0), face(x), True
    _, point, _, found, _ = xp.loop(lambda s: (s[0] < _ROUNDS) & s[4], improve, start)
    return region.project(point) - x, found


@compiled
def _project(constraint: Constraint, like: PyTree, points: jax.Array) -> jax.Array:
    rows = points.reshape(-1, points.shape[-1])
    return jax.lax.map(lambda point: constraint._project(point, like), rows).reshape(points.shape)


@compiled
def _tangent(constraint: Constraint, like: PyTree, point: jax.Array) -> jax.Array:
    try:
        return jnp.nan_to_num(jax.jacfwd(constraint._project)(point, like))
    except (NotImplementedError, TypeError, ValueError):  # Projected searches do without it.
        return jnp.eye(point.size, dtype=point.dtype)
