"""The step: the least point of a quadratic model within the feasible set.

A set is known only through its projection Π. The least point is a fixed point of
x ↦ Π(x − t·gradient), and Newton's method on that equation needs only Π's derivative, which also
carries the set's own curvature. Each round takes a projected gradient step, which finds the face,
and then searches along the Newton step (Moré and Toraldo, 1991).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from brojax import trees
from brojax.arrays import Array, Host
from brojax.compiled import compiled
from brojax.constraints import Box, Constraint
from brojax.trees import PyTree

_ROUNDS = 24
_SEARCH = np.append(0.0, 2.0 ** -np.arange(15))


class Region:
    """A feasible set, over raveled decisions."""

    def __init__(self, xp: Host, constraint: Constraint, like: PyTree) -> None:
        self.xp, self.constraint, self.like = xp, constraint, like
        self.dtype, self.separable = trees.dtype_of(like), constraint.separable
        self.bounds = constraint._bounds(like) if isinstance(constraint, Box) else None

    def project(self, points: Array) -> Array:
        """The nearest points, on the last axis, that the decision's type can hold."""
        xp, points = self.xp, points.astype(self.dtype)
        if self.bounds is None:
            return xp.real(_project(self.constraint, self.like, points))
        low, high = self.bounds
        return xp.real(xp.where(low <= high, xp.clip(points, low, high), np.nan))

    def tangent(self, point: Array) -> Array:
        """The projection's derivative: a matrix, or its diagonal for a box."""
        if self.bounds is None:
            return self.xp.real(_tangent(self.constraint, self.like, point.astype(self.dtype)))
        return self.xp.real((point > self.bounds[0]) & (point < self.bounds[1]))


class Face(NamedTuple):
    """The model where the set lets the decision move."""

    rates: Array  # The t of each coordinate: one over its curvature, or over the largest.
    tangent: Array

    def free(self, xp: Host) -> Array:
        """Which coordinates can move."""
        return (self.tangent if self.tangent.ndim == 1 else xp.diag(self.tangent)) > 1e-6

    def respond(self, xp: Host, root: Array, gradients: Array) -> Array:
        """How far the least point moves back for each row of `gradients`."""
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
    xp = region.xp
    curvatures = xp.sum(root**2, 1)
    rates = 1 / (curvatures if region.separable else xp.full_like(x, curvatures.max()))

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
        return (
            rounds + 1,
            point,
            gained,
            after,
            (moved | (not region.separable)) & (first + second < 1e-6 * gained),
        )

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
