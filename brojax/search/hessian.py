"""The model's Hessian, and the linear systems that it is part of.

Steps teach it by limited-memory BFGS (Nocedal and Wright, 2006, section 7.2). The latest pairs of
a step and its change in the gradient correct a diagonal, which holds each coordinate's own recent
ratio of the two. So no unit matters, and curvature from far away is forgotten. Arrays may have
leading axes of members.
"""

from typing import NamedTuple

import numpy as np

from brojax.base.arrays import Array, Backend
from brojax.estimation.errors import ROUNDING

_PAIRS = 32  # The most that are kept, so that memory is linear in the coordinates.
_PAIRS_EACH = 4  # With a few coordinates, so many for each do as well as full BFGS.
_MEMORY = 0.7  # The weight of the past in the diagonal, which then spans about three steps.
_CHANGE = 4  # The diagonal changes no faster than the trust region can.
_RIDGE = 1e-12  # Lets rows that repeat each other share a multiplier.


class Dense(NamedTuple):
    """`root @ root.T`, which is positive definite in any precision."""

    root: Array

    def diagonal(self, xp: Backend) -> Array:
        return xp.dot(self.root, self.root)

    def solve(self, xp: Backend, units: Array, *system: Array) -> tuple[Array, Array]:
        """Solve a `System` that has been scaled by these units."""
        root = self.root * units[..., None]
        return _in_full(xp, root @ root.mT, *system)


class LBFGS(NamedTuple):
    """`base + changes.T @ changes - shrinks.T @ shrinks` (Byrd, Nocedal and Schnabel, 1994).

    Each pair is scaled to a product of one, and those not yet filled are zero.
    """

    base: Array
    squares: Array  # Recent sums of the squared steps, and of the squared changes.
    steps: Array
    changes: Array
    shrinks: Array

    @classmethod
    def of(cls, xp: Backend, diagonal: Array) -> "LBFGS":
        count = diagonal.shape[-1]
        pairs = xp.zeros((*diagonal.shape[:-1], min(_PAIRS, _PAIRS_EACH * count), count))
        return cls(diagonal, pairs[..., :2, :], pairs, pairs, pairs)

    def diagonal(self, xp: Backend) -> Array:
        exact = self.base + (self.changes**2 - self.shrinks**2).sum(-2)
        return xp.maximum(exact, ROUNDING * xp.finfo(exact.dtype).eps * self.base)

    def times(self, xp: Backend, vectors: Array) -> Array:
        up, down = (
            xp.vecmat(xp.matvec(part, vectors), part) for part in (self.changes, self.shrinks)
        )
        return self.base * vectors + up - down

    def update(self, xp: Backend, step: Array, change: Array, floor: Array) -> "LBFGS":
        """With one more pair, of positive product. The diagonal does not fall below `floor`."""
        unit = xp.ratio(1, xp.sqrt(xp.dot(step, change)))[..., None, None]
        pair = xp.stack([step, change], -2) * unit
        squares = _MEMORY * self.squares + pair**2 * (step != 0)[..., None, :]
        sizes = xp.sqrt(squares)
        base = xp.where(step != 0, xp.ratio(sizes[..., 1, :], sizes[..., 0, :]), self.base)
        least = xp.clip(floor, self.base / _CHANGE, self.base)
        steps, changes = (
            xp.concatenate([old[..., 1:, :], pair[..., number : number + 1, :]], -2)
            for number, old in enumerate((self.steps, self.changes))
        )
        return _assembled(xp, xp.clip(base, least, _CHANGE * self.base), squares, steps, changes)

    def stretched(self, xp: Backend, factors: Array) -> "LBFGS":
        """The same model, for coordinates that are `factors` times as long."""
        base, squares, steps, changes, shrinks = self
        squares = squares * xp.stack([factors, 1 / factors]) ** 2
        return LBFGS(
            base / factors**2, squares, steps * factors, changes / factors, shrinks / factors
        )

    def dense(self, xp: Backend) -> Dense:
        """For one member."""
        units = xp.sqrt(self.diagonal(xp))
        sizes, axes = xp.linalg.eigh(xp.finite(self._matrix(xp, 1 / units)))
        sizes = xp.maximum(sizes, xp.finfo(sizes.dtype).eps)
        return Dense(units[:, None] * (axes * xp.sqrt(sizes)) @ axes.T)

    def adopt(self, xp: Backend, measured: Dense) -> tuple["LBFGS", Array]:
        """One member's measured Hessian, as pairs along the axes that its diagonal misses most.

        Also gives the relative error that is left along the others.
        """
        base, room = measured.diagonal(xp), len(self.steps)
        root = measured.root / xp.sqrt(base)[:, None]
        sizes, axes = xp.linalg.eigh(xp.finite(root @ root.T))
        sizes = xp.maximum(sizes, xp.finfo(sizes.dtype).eps)
        misses = xp.abs(xp.log(sizes))
        order = xp.argsort(misses)
        axes, lengths = axes.T[order[-room:]], xp.sqrt(sizes[order[-room:], None] * base)
        empty = xp.zeros((room - len(axes), len(base)))
        steps, changes = (
            xp.concatenate([empty, part]) for part in (axes / lengths, axes * lengths)
        )
        squares = xp.stack([1 / base, base]) / len(base)
        return _assembled(xp, base, squares, steps, changes), misses[order[:-room]].max(initial=0)

    def _matrix(self, xp: Backend, units: Array) -> Array:
        up, down = (part * units[..., None, :] for part in (self.changes, self.shrinks))
        return (
            (self.base * units**2)[..., None] * xp.eye(units.shape[-1])
            + up.mT @ up
            - down.mT @ down
        )

    def solve(self, xp: Backend, units: Array, *system: Array) -> tuple[Array, Array]:
        """Solve a `System` that has been scaled by these units."""
        if units.shape[-1] <= 2 * _PAIRS:
            return _in_full(xp, self._matrix(xp, units), *system)
        # The pairs are further rows, of softness one or minus one, beside a diagonal matrix.
        (rows, softness, top, bottom), count = system, system[0].shape[-2]
        pairs = xp.concatenate([self.changes, self.shrinks], -2) * units[..., None, :]
        signs = np.repeat([1.0, -1.0], _PAIRS) + 0 * pairs[..., 0]
        base = xp.maximum(1 - xp.vecmat(signs, pairs**2), self.base * units**2)[..., None, :]
        rows = xp.concatenate([rows, pairs], -2)
        softness = xp.concatenate([softness + ROUNDING * xp.finfo(base.dtype).eps, signs], -1)
        matrix = rows / base @ rows.mT + softness[..., None] * xp.eye(rows.shape[-2])
        right = top / base @ rows.mT
        right -= xp.concatenate([bottom, 0 * right[..., count:]], -1)
        multipliers = _solved(xp, matrix, right)
        return (top - multipliers @ rows) / base, multipliers[..., :count]


def _assembled(xp: Backend, base: Array, squares: Array, steps: Array, changes: Array) -> LBFGS:
    """The compact form, from the diagonal and the pairs."""
    count, scaled = steps.shape[-2], steps * base[..., None, :]
    earlier = steps @ changes.mT * np.tri(count, k=-1)
    gram = xp.finite(scaled @ steps.mT + earlier @ earlier.mT)
    ridge = ROUNDING * count * xp.finfo(gram.dtype).eps
    lower = xp.linalg.cholesky(gram + xp.eye(count) * (ridge * gram + (gram == 0)))
    return LBFGS(
        base, squares, steps, changes, xp.finite(xp.linalg.solve(lower, scaled + earlier @ changes))
    )


def _in_full(
    xp: Backend, matrix: Array, rows: Array, softness: Array, top: Array, bottom: Array
) -> tuple[Array, Array]:
    count = matrix.shape[-1]
    matrix = xp.where(np.eye(count, dtype=bool), 1 + ROUNDING * xp.finfo(matrix.dtype).eps, matrix)
    lower = xp.concatenate([rows, -softness[..., None] * xp.eye(rows.shape[-2])], -1)
    matrix = xp.concatenate([xp.concatenate([matrix, rows.mT], -1), lower], -2)
    both = _solved(xp, matrix, xp.concatenate([top, bottom], -1))
    return both[..., :count], both[..., count:]


def _solved(xp: Backend, matrix: Array, right: Array) -> Array:
    try:
        return xp.linalg.solve(matrix, right.mT).mT
    except np.linalg.LinAlgError:  # NumPy refuses all members if rounding made one singular.
        return right @ np.linalg.pinv(xp.finite(matrix), hermitian=True)


Hessian = Dense | LBFGS


class System(NamedTuple):
    """The optimality conditions of a quadratic on a face, for a step p and multipliers y.

    (hessian + damping) @ p + rows.T @ y = top      on the free coordinates, and p = 0 elsewhere
    rows @ p - softness * y = bottom                for each row that is not zero
    """

    free: Array
    damping: Array
    rows: Array
    softness: Array

    def solve(
        self, xp: Backend, hessian: Hessian, top: Array, bottom: Array
    ) -> tuple[Array, Array]:
        """For right-hand sides on the axis before last. The matrix is first scaled to near one."""
        units = xp.ratio(self.free, xp.sqrt(hessian.diagonal(xp) + self.damping))
        rows = self.rows * units[..., None, :]
        lengths = xp.norm(rows)
        scales = xp.ratio(lengths > 0, xp.sqrt(lengths**2 + self.softness))
        softness = xp.where(scales > 0, self.softness * scales**2 + _RIDGE, 1)
        rows, scales = xp.finite(rows * scales[..., None]), scales[..., None, :]
        steps, multipliers = hessian.solve(
            xp, units, rows, xp.finite(softness), top * units[..., None, :], bottom * scales
        )
        return steps * units[..., None, :], multipliers * scales
