"""The model of the risk: a Hessian, learned from changes in the gradient under common noise.

It is kept as a square root, so it stays positive definite in any units. Steps teach it one
direction at a time. Probes measure it along all of its own conjugate axes, and are wide, because
a sample of costs with kinks has no curvature between them.
"""

from typing import Any, NamedTuple

import numpy as np

from brojax.arrays import Array, Host
from brojax.sampling.finding import Finding
from brojax.solver.step import Face, Region
from brojax.step_rule import first_length

_DAMPING = 0.1  # A step lowers the curvature to no less than this share (after Powell, 1978).
_STEEPEST = 100  # And it cuts the next step by no more than this factor.
_UNSEEN = 1 / 16  # The share that is left by a probe that finds no curvature.
_WIDEST = 10  # Probes of this many standard errors cross about 10·√runs kinks.


class Model(NamedTuple):
    """The risk near x. Its Hessian is root @ root.T."""

    root: Array
    doubt: Any  # The relative error of its steps, as probes found it.
    agreed: Any  # Whether they found about what was expected.
    reach: Any  # How far they went, in its own norm. Zero if there were none.
    width: Any  # How many standard errors the next should go.
    centre: Array  # Where they were made.
    bend: Any  # The share by which the curvature changes over a unit of that norm.
    flat: Array  # The coordinates in which they found no curvature.
    cost: Any  # Of each.
    faults: Any  # Steps that met a NaN or an infinity.

    @classmethod
    def blank(cls, xp: Host, count: int) -> "Model":
        """Before anything is known."""
        zero, flat = xp.real(0), xp.ones(count, bool)
        return cls(
            xp.eye(count), zero + 1, np.True_, zero, zero + _WIDEST, 0.0 * flat, zero, flat, 0, 0
        )

    def times(self, step: Array) -> Array:
        """The change in the gradient that it expects over a step."""
        return self.root @ (step @ self.root)

    def misfit(self, xp: Host, face: Face, step: Array, errors: Array) -> Array:
        """How far rows of errors in the gradient move the least point, as a share of `step`."""
        missed = xp.abs(xp.sum(errors * face.respond(xp, self.root, errors)))
        return xp.sqrt(xp.ratio(missed, xp.sum((step @ self.root) ** 2)))


def guess(region: Region, model: Model, x: Array, gradient: Array) -> Model:
    """The model whose step moves each coordinate by its first length."""
    xp, separable = region.xp, region.separable
    lengths = first_length(region.sizes(x), xp)
    gains = xp.abs(xp.nan_to_num(gradient)) * lengths
    gains = xp.where((gains > 0) & separable, gains, xp.where(gains.max() > 0, xp.rms(gains), 1))
    return model._replace(root=xp.diag(xp.sqrt(gains) / lengths))


def after_step(xp: Host, model: Model, step: Array, slope: Any, change: Array, cut: Any) -> Model:
    """The BFGS update. A failed step makes the next one `cut` times shorter, at least."""
    root, length = model.root, xp.sum((step @ model.root) ** 2)
    # A guess that is too stiff along one step is likely to be so everywhere (Oren, 1974).
    scale = xp.where(
        (model.reach == 0) & (cut == 0), xp.clip(xp.ratio(step @ change, length), _DAMPING, 1), 1
    )
    root, unit = root * xp.sqrt(scale), xp.maximum(xp.ratio(-slope, length), 1) / scale
    least = xp.where(cut > 0, xp.minimum(cut, _STEEPEST) * unit, _DAMPING / scale)
    steps, changes, images, factors, _ = _diagonalize(xp, root, step[None], change[None])
    kept = xp.clip(factors, least, _STEEPEST * unit)
    return model._replace(root=_update(xp, root, steps, changes, images, factors, kept))


def probe_axes(
    xp: Host, model: Model, face: Face, deviations: Array, step: Array, x: Array, resolution: Array
) -> Array:
    """A displacement along each conjugate axis of the face, the face's own first, then zeros."""
    root, scale = model.root, xp.sqrt(face.rates)
    inverse = face.respond(xp, root, xp.diag(1 / scale)) / scale
    variances, vectors = xp.linalg.eigh(xp.nan_to_num(inverse + inverse.T) / 2)
    axes = (scale[:, None] * vectors * xp.sqrt(xp.where(variances > 1e-5, variances, 0))).T[::-1]
    noise = deviations @ axes.T
    widths = xp.maximum(model.width * xp.linalg.norm(noise, axis=0), xp.rms(step @ root))
    # A probe stays near x, as a rate must stay positive, but is wide enough to be seen in rounding.
    near = xp.maximum(
        xp.abs(x) / 4, xp.maximum(_WIDEST / 2 * xp.linalg.norm(noise @ axes, axis=0), xp.abs(step))
    )
    widest = xp.ratio(1, xp.ratio(xp.abs(axes), near + resolution).max(1))
    narrowest = xp.ratio(8, xp.ratio(xp.abs(axes), resolution).max(1))
    return axes * xp.maximum(xp.minimum(widths, widest), narrowest)[:, None]


def after_probes(
    xp: Host, model: Model, face: Face, centre: Finding, moves: Array, changes: Array, noise: Array
) -> Model:
    """The block BFGS update (Schnabel, 1983).

    Args:
        moves: From the centre to each side of each axis. `changes` are the gradient's.
        noise: The standard error of each axis's product of the two.
    """
    finite = xp.isfinite(changes).all((1, 2))
    # A side that neither bends nor rises leaves room for the least point anywhere beyond it.
    bends, lengths = xp.sum(moves * changes, 2), xp.linalg.norm(moves @ model.root, axis=2)
    rises = xp.abs(moves @ centre.estimate[1:] + bends)
    level = rises < 2 * xp.linalg.norm(moves @ centre.deviations[:, 1:].T, axis=2)
    unbounded = level & (bends < _UNSEEN * bends[:, ::-1]) & (lengths > lengths[:, ::-1] / 2)
    blocked = ((~finite | unbounded.any(1))[:, None] & (moves[:, 0] != 0)).any(0)
    moves, changes = (xp.where(finite[:, None, None], part, 0) for part in (moves, changes))
    spans, gains, old = moves[:, 0] - moves[:, 1], changes[:, 0] - changes[:, 1], model.root
    steps, learned, images, factors, mixing = _diagonalize(xp, old, spans, gains)
    blur = xp.sqrt(mixing**2 @ xp.ratio(xp.nan_to_num(noise) ** 2, xp.sum((spans @ old) ** 2, 1)))
    seen = factors > xp.maximum(2 * blur, 1e-6)
    kept = xp.where(seen, factors, xp.maximum(xp.abs(factors), xp.clip(blur, _UNSEEN, 1)))
    root = _update(xp, old, steps, learned, images, factors, kept)
    # A coordinate that plays no part would lose curvature at every probe, until none was left.
    idle = (centre.estimate[1:] == 0) & (changes == 0).all((0, 1))
    root = xp.where(idle[:, None], old, root)
    before, inverse = (face.respond(xp, each, xp.eye(len(old))) for each in (old, root))

    # A direction with no curvature leaves its coordinates unknown, unless the set holds them.
    unseen = xp.where(seen, 0, xp.sqrt(kept))[:, None] * (images @ old.T)
    drift = unseen @ inverse
    parts = xp.ratio(drift**2, face.rates) * (xp.sum(drift * unseen, 1, keepdims=True) > 0.5)
    flat = (parts > 1e-3 * parts.max(1, keepdims=True)).any(0) | blocked
    flat |= idle & (spans != 0).any(0)

    # A quadratic's gradient changes alike to each side. At a kink the two differ by the whole.
    uneven, sizes = changes.sum(1) - moves.sum(1) @ root @ root.T, xp.sum((spans @ root) ** 2, 1)
    noisy, bent = (xp.ratio(part, sizes) for part in (noise, xp.sum(uneven @ inverse * uneven, 1)))
    errors = xp.hypot(xp.nan_to_num(noisy), bent)
    bend = xp.ratio(
        4 * xp.sqrt(xp.maximum(bent - 4 * xp.nan_to_num(noisy) ** 2, 0)), xp.sqrt(sizes)
    ).max()
    # Wider probes are less noisy, and narrower ones less bent.
    balance = xp.sqrt((xp.nansum(noisy) + 0.01) / (xp.abs(bent).sum() + 0.01))
    width = xp.clip(model.width * xp.where(seen.all(), xp.maximum(balance, 1 / 3), 3), 1, _WIDEST)
    doubt = xp.sqrt(xp.ratio(xp.sum(xp.minimum(errors, 1) ** 2), xp.sum(sizes > 0)))
    shifts = xp.log(
        (xp.abs(xp.diag(inverse)) + 1e-6 * face.rates)
        / (xp.abs(xp.diag(before)) + 1e-6 * face.rates)
    )
    doubt = xp.maximum(doubt, xp.rms(shifts) / 2 * (model.reach > 0))
    doubt = xp.where(flat.all(), 1, doubt)
    reach = xp.maximum(xp.linalg.norm(spans @ root) / 2, 1e-30)
    agreed = xp.abs(shifts).max() < np.log(3)
    return model._replace(
        root=root, doubt=doubt, agreed=agreed, reach=reach, width=width, bend=bend, flat=flat
    )


def _diagonalize(xp: Host, root: Array, steps: Array, changes: Array) -> tuple[Array, ...]:
    """Recombine steps to be conjugate under both curvatures, and find the new one over the old."""
    images = steps @ root
    units = xp.ratio(1, xp.rms(images, 1))[:, None]
    sizes, vectors = xp.linalg.eigh((units * images) @ (units * images).T)
    alive = sizes > 1e-4 * sizes.max()
    mixing = (units * vectors * xp.ratio(alive, xp.sqrt(xp.abs(sizes)))).T
    measured = xp.nan_to_num((mixing @ steps) @ (mixing @ changes).T)
    factors, vectors = xp.linalg.eigh((measured + measured.T) / 2 + xp.diag(xp.real(~alive)))
    mixing = vectors.T @ mixing
    return mixing @ steps, mixing @ changes, mixing @ images, factors, mixing


def _update(
    xp: Host, root: Array, steps: Array, changes: Array, images: Array, factors: Array, kept: Array
) -> Array:
    expected = images @ root.T
    across = changes - (changes @ steps.T) @ expected
    # Where the measured factor was overruled, what it says of other directions counts for less.
    trust = xp.minimum(xp.ratio(xp.maximum(factors, 0), kept), xp.ratio(kept, factors))[:, None]
    gain = xp.sqrt(kept)[:, None]
    return root + ((gain - 1) * expected + trust * across / gain).T @ images
