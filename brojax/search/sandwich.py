"""The decision's error, by the sandwich formula: the inverse Hessian around the gradient's noise.

BFGS steps well with a Hessian that is far from the true one, so the true one is measured, by a
probe to each side of each free direction. Probes are several standard errors wide, because a sample
of costs with kinks has no curvature between them.
"""

from typing import NamedTuple

import numpy as np

from brojax.base.arrays import Array, Bool, Int
from brojax.base.status import Doubt
from brojax.estimation.errors import CHANGE_ROUNDING, LIKELY, ROUNDING
from brojax.estimation.measure import MeasureInfo
from brojax.estimation.statistics import Statistics
from brojax.search import sizes
from brojax.search.hessian import Dense, Hessian
from brojax.search.protocol import Progress
from brojax.search.sqp import SQP, Iterate
from brojax.search.widths import NARROWEST, Widths

MOST = 2048  # Coordinates for which a Hessian is measured. It takes their square in memory.
_WIDTH = 10  # Probes of this many standard errors cross about 10·√runs kinks.
_NARROWEST = 1e-3  # As a share of x. Differences of gradients then keep four digits in float32.
_UNSEEN = 1 / 16  # The share of the model's curvature that is kept where probes find none.
_FARTHEST = 1 / 4  # Of x. A probe stays this near, since a rate, for one, must stay positive.
_TILT = 1.01  # Separates equal eigenvalues, so that axes which have no need to mix stay apart.
_SLIGHT = 1e-3  # A share that is as good as none, and still well above float32's rounding.
_NIL = _SLIGHT**2  # The same for squares, such as curvatures.
_LEVEL = 1e-2  # A slope below this share of the probes' changes in it is no slope.
_HELD = 1e-6  # The weight in the plan of a coordinate at a bound, in case all of them are.


class Probes(NamedTuple):
    """The centre is measured first, and then each side of each move."""

    number: Int  # Of the next measurement.
    directions: Int  # How many of the moves are used.
    centre: Array  # The Lagrangian's gradient there.
    model: Array  # The root of the Hessian that the search had.
    axes: Array  # Directions of unit curvature under the model, which leave each other alone.
    moves: Array
    spans: Array  # From one side to the other, within the set.
    gains: Array  # The change in the gradient across that.
    uneven: Array  # The sum of its changes to both sides, which a quadratic would make zero.
    noise: Array  # The replicates' deviations in the gain along the axis.


class Curvature(NamedTuple):
    """What probes found."""

    hessian: Dense
    inexactness: Array  # The relative error of a Newton step with it.
    unknown: Array  # Coordinates that move along some direction with no curvature.
    plateau: Bool  # Whether the risk has no noise along such a direction either.
    runs: Int  # Of each probe.


class Sandwich:
    """Probes the curvature at one decision, and gives that decision's errors."""

    def __init__(self, sqp: SQP, info: MeasureInfo) -> None:
        self.sqp, self.xp, self.info, self.size = sqp, sqp.xp, info, sqp.region.integer.size
        self.possible, self.replicates = self.size <= MOST, info.replicates

    def blank(self) -> tuple[Probes, Curvature]:
        """Before any probe."""
        xp, count = self.xp, self.size * self.possible
        table, unknown = xp.zeros((count, count)), xp.ones(self.size, bool)
        noise = xp.zeros((count, self.replicates))
        probes = Probes(0, 0, xp.zeros(self.size), table, table, table, table, table, table, noise)
        return probes, Curvature(Dense(xp.eye(count)), xp.real(1), unknown, np.False_, 0)

    def init(self, iterate: Iterate, deviations: Array) -> Probes:
        """Probes around x, for a sample with these deviations in the outputs' rows."""
        xp, x, count = self.xp, iterate.x, self.size
        model, face = iterate.hessian.dense(xp), iterate.face._replace(damping=0 * x)
        slopes = xp.tensordot(xp.append(1, iterate.prices), deviations[..., 1:], 1)
        steps = face.solve(xp, model, model.root.T, xp.zeros((count, len(face.rows))))[0]
        # The projector onto the face, whose eigenvalues are zero or one.
        projector = xp.finite(steps @ model.root)
        tilt = np.linspace(_TILT, 1, count)
        shares, turns = xp.linalg.eigh(tilt[:, None] * (projector + projector.T) / 2 * tilt)
        axes = (turns.T @ steps)[::-1] * (shares[::-1, None] > _LEVEL)
        axes = xp.ratio(axes, xp.norm(axes @ model.root)[:, None])

        noise, step = slopes @ axes.T, xp.abs(iterate.trial - x)
        widths = xp.maximum(_WIDTH * xp.norm(noise, 0), xp.rms(step @ model.root))
        # A probe stays near x, but is wide enough to be seen.
        near = xp.maximum(
            xp.abs(x) * _FARTHEST, xp.maximum(_WIDTH / 2 * xp.norm(noise @ axes, 0), step)
        )
        least = xp.maximum(_NARROWEST * xp.abs(x), _NIL * xp.abs(x - iterate.start))
        least = xp.where(least > 0, least, _NARROWEST * iterate.radius)
        widest, narrowest = (
            xp.ratio(1, (xp.abs(axes) / reach).max(1)) for reach in (near + least, least)
        )
        moves = axes * xp.maximum(xp.minimum(widths, widest), narrowest)[:, None]
        blank = (xp.zeros((count, width)) for width in (count, count, count, self.replicates))
        return Probes(0, (moves != 0).any(1).sum(), 0 * x, model.root, axes, moves, *blank)

    def running(self, probes: Probes) -> Bool:
        return (probes.number <= 2 * probes.directions) & (probes.directions > 0)

    def ask(self, probes: Probes, iterate: Iterate) -> Array:
        row, side = self._place(probes)
        return self.sqp.project(iterate, iterate.x + side * probes.moves[row])

    def tell(self, probes: Probes, iterate: Iterate, point: Array, found: Statistics) -> Probes:
        xp, (row, side) = self.xp, self._place(probes)
        slope = self.sqp.lagrangian(iterate, found.estimate)[1:]
        noise = self.sqp.lagrangian(iterate, found.deviations[..., 1:] @ probes.axes[row])
        centre = xp.where(side == 0, slope, probes.centre)
        news = side * (point - iterate.x), side * (slope - centre), slope - centre, side * noise
        tables = (
            xp.put(table, row, xp.where(side > 0, new, table[row] + new))
            for table, new in zip(probes[-4:], news, strict=True)
        )
        return Probes(probes.number + 1, probes.directions, centre, *probes[3:6], *tables)

    def _place(self, probes: Probes) -> tuple[Array, Int]:
        """The move that is measured next, and its side: 1 or −1, or 0 for the centre."""
        row = self.xp.clip((probes.number - 1) // 2, 0, self.size - 1)
        return row, (2 * (probes.number % 2) - 1) * (probes.number > 0)

    def at_a_vertex(self, probes: Probes) -> Curvature:
        """With no direction free, the curvature does not matter."""
        return Curvature(
            Dense(probes.model), self.xp.real(0), np.zeros(self.size, bool), np.False_, 0
        )

    def curvature(self, probes: Probes, found: Statistics, runs: Int) -> Curvature:
        """The model's Hessian, corrected on the probes' axes. Each probe had so many `runs`."""
        xp, axes, root, eye = self.xp, probes.axes, probes.model, np.eye(self.size)
        images, probed = axes @ root, (probes.moves != 0).any(1)
        spans = probes.spans @ root @ images.T  # Nearly diagonal, unless the set was in the way.
        lengths = xp.diag(spans)
        usable = probed & (lengths > 0) & xp.isfinite(probes.gains).all(1)
        spans = xp.where(usable[:, None] & usable, xp.ratio(spans, lengths[:, None]), eye)
        gains, uneven = (
            xp.ratio(xp.finite(table) @ axes.T, lengths[:, None]) * usable[:, None] * usable
            for table in (probes.gains, probes.uneven)
        )
        measured = xp.finite(xp.linalg.solve(spans + _NIL * eye, gains))

        # A symmetric matrix's two halves show its noise, which is shrunk away off the diagonal.
        units = xp.ratio(1, xp.sqrt(xp.abs(xp.diag(measured))))
        both, apart = (measured + measured.T) / 2, (measured - measured.T) / 2
        signal, noise = (
            xp.sum((units[:, None] * part * units) ** 2) for part in (both * (1 - eye), apart)
        )
        kept = eye + (1 - eye) * xp.maximum(1 - xp.ratio(noise, signal), 0)
        factors, turns = xp.linalg.eigh(both * kept + xp.diag(xp.real(~probed)))
        seen = (
            factors
            > _NIL * xp.minimum(factors[-1], 1) + CHANGE_ROUNDING * self.sqp.eps * factors[-1]
        )
        seen &= factors > 0
        level = ~seen & (factors < _SLIGHT)  # Not just lost in the rounding of a steep direction.
        factors = xp.where(seen, factors, xp.maximum(-factors, _UNSEEN))
        images, axes = turns.T @ images, turns.T @ axes
        hessian = Dense(root + root @ images.T * (xp.sqrt(factors) - 1) @ images)

        parts = axes**2 * xp.dot(root, root) * ~seen[:, None]
        unknown = (parts > _SLIGHT * parts.max(1, keepdims=True)).any(0)
        noises = xp.norm(found.deviations[0, :, 1:] @ axes.T, 0)
        scale = noises.max() + xp.abs(xp.finite(probes.gains) @ axes.T).max()
        level &= xp.abs(axes @ probes.centre) <= _LEVEL * scale  # Or it lies between two kinks.
        plateau = (level & (noises <= _SLIGHT * noises.max())).any()
        # A curvature that changes across a probe spoils a central difference by its square, and
        # has changed by about a third as much where the decision ends.
        bends = xp.sum((units[:, None] * uneven * units) ** 2, 1)
        noises = xp.ratio(xp.norm(xp.finite(probes.noise)) * units**2, lengths) ** 2
        misfit = xp.sum(noises + bends**2 + bends / 9) + noise
        # Part of a tail's curvature comes from scenarios that change places. Noise that reorders
        # them flattens that part by its share of their variance (regression dilution).
        reordering = found.reordering[0, 0]
        dilution = (1 - found.share[0]) * xp.ratio(reordering, reordering + found.between[0])
        # A few runs can agree by chance.
        inexactness = xp.sqrt(xp.ratio(misfit, usable.sum()) + dilution**2 + 1 / runs)
        return Curvature(
            hessian, xp.where(seen.all(), xp.minimum(inexactness, 1), 1), unknown, plateau, runs
        )

    def errors(
        self, iterate: Iterate, found: Statistics, curvature: Curvature
    ) -> tuple[Array, ...]:
        """The noise in x, its bias, its scatter over θ, and the move back onto the limits."""
        xp, count = self.xp, found.deviations.shape[1]
        hessian: Hessian = iterate.hessian
        if self.possible:  # Until it is measured, the model's diagonal gives the error's scale.
            guess = xp.diag(xp.sqrt(iterate.hessian.diagonal(xp)))
            hessian = Dense(xp.where(curvature.runs > 0, curvature.hessian.root, guess))
        values = found.estimate * (np.arange(1 + self.size) == 0)
        parts = found.deviations, found.scatter, found.bias[:, None], values[:, None]
        plain = iterate._replace(face=iterate.face._replace(damping=0 * iterate.x))
        moves = xp.finite(self.sqp.respond(plain, hessian, xp.concatenate(parts, 1)))
        noise, scatter = xp.norm(moves[:count], 0), xp.norm(moves[count:-2], 0)

        # A bound holds a coordinate only as surely as the sign of its slope is known.
        slope_error = LIKELY * xp.hypot(xp.norm(found.deviations[0, :, 1:], 0), found.bias[0, 1:])
        loose = xp.maximum(slope_error - xp.abs(iterate.solution.slope), 0) / hessian.diagonal(xp)
        loose = xp.minimum(xp.finite(loose), iterate.high - iterate.low) / 2
        return noise, xp.where(iterate.face.free, moves[-2], loose), scatter, moves[-1]

    def record(
        self,
        progress: Progress,
        iterate: Iterate,
        found: Statistics,
        curvature: Curvature,
        error: Array,
        scatter: Array,
        unfinished: Bool,
    ) -> tuple[Progress, Array]:
        """Put the errors and the doubts into `progress`, and give the relative error.

        Args:
            unfinished: Whether the search is too far from its end for an error to mean anything.
        """
        xp, info, x, free = self.xp, self.info, progress.x, iterate.face.free
        resolution, region = self.sqp.resolution(iterate), self.sqp.region
        # Where nothing is known, a decision that nothing would move has still converged.
        matters = error > ROUNDING * resolution
        unknown = free & curvature.unknown | unfinished & matters
        unit = 0 if region.separable else xp.rms(x)  # Such a set gives all one unit.
        as_if_free = xp.norm(found.scatter[0, :, 1:], 0) / iterate.hessian.diagonal(xp)
        scales = xp.maximum(xp.where(free, scatter, xp.finite(as_if_free)), unit)
        relative = sizes.relative_error(xp, x, error * matters, scales)
        vague = (unknown & matters).any() & self.possible | unfinished

        flat = (_level(found) & unknown).any() & self.possible | curvature.plateau
        # Luck can put any draw in the tail of single runs.
        share = (
            1.0 if info.single else xp.where(xp.append(1, iterate.prices) > 0, found.share, 1).min()
        )
        tail_draws = xp.real(share * info.draws)
        progress = progress._replace(
            error=xp.where(unknown, np.nan, xp.hypot(error, free * resolution)),
            draws_error=xp.where(unknown, np.nan, scatter / xp.sqrt(tail_draws)),
            tail_draws=tail_draws,
        ).doubt(xp, flat, Doubt.FLAT)
        rounded = self._rounded(iterate, found, scatter)
        return progress.doubt(xp, rounded, Doubt.ROUNDING), xp.where(vague, np.nan, relative)

    def _rounded(self, iterate: Iterate, found: Statistics, scatter: Array) -> Bool:
        """Whether rounding hides an order of scenarios, or a difference, that x depends on."""
        xp, info = self.xp, self.info
        size = xp.maximum(xp.abs(iterate.x), xp.abs(iterate.x - iterate.start))
        rounding = self.sqp.eps * xp.abs(found.estimate[0, 0])
        ranked = (scatter > _SLIGHT * size).any() & (info.ranked and not self.sqp.limits)
        hidden = ranked & (ROUNDING * rounding > xp.sqrt(found.between[0] + found.reordering[0, 0]))
        if info.differences:
            free = iterate.face.free & (size > 0) & (iterate.face.rows == 0).all(0)
            hidden |= (free & (rounding > _SLIGHT * size**2 * iterate.hessian.diagonal(xp))).any()
        return hidden

    def widths(
        self, widths: Widths, iterate: Iterate, found: Statistics, noise: Array, stuck: Bool = False
    ) -> tuple[Widths, Bool, Array]:
        """For `Differences`: the next widths, whether these were fit, and the bias they left."""
        xp, region = self.xp, self.sqp.region
        if not self.info.differences:
            return widths, np.True_, 0 * noise
        still = ~iterate.face.free | _level(found) | stuck
        low, high = region.constraint.bounds(region.like)
        finest = xp.maximum(self.sqp.resolution(iterate), region.integer / NARROWEST)  # So one.
        # A limit is often on a tail, which bends over a shorter span than a cost does.
        aim = noise / (8 if self.sqp.limits else 2)
        slope = self.sqp.lagrangian(iterate, found.estimate)
        after = widths.after(
            xp, iterate.x, aim, slope[1:], still, finest, iterate.start, xp.real(high - low)
        )
        return *after, ~still * widths.bias(xp, iterate.x)

    def metric(self, iterate: Iterate) -> Array:
        """How much each output's risk and gradient weigh in the decision's squared error."""
        xp, limits = self.xp, self.sqp.limits
        inverse = xp.ratio(xp.where(iterate.face.free, 1, _HELD), iterate.hessian.diagonal(xp))
        stiffness = xp.ratio(1, iterate.face.rows[:limits] ** 2 @ inverse)
        slopes = xp.append(1, iterate.prices)[:, None] ** 2 * inverse
        return xp.finite(xp.concatenate([xp.append(0, stiffness)[:, None], slopes], 1))


def _level(found: Statistics) -> Array:
    """The coordinates that change no output in any replicate."""
    return ((found.estimate[:, 1:] == 0) & (found.deviations[..., 1:] == 0).all(1)).all(0)
