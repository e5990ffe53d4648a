"""What trials that broke a limit have shown, as linear limits on the next trial.

A limit that sees one sum of the coordinates, as an hour's service sees its staff, needs only its
own row, tilted to pass through the trial. Any other *bends*, and needs its slopes measured at the
trial. Those are the cutting planes of Atlason, Epelman and Henderson (2004), and are kept.
"""

from typing import NamedTuple

import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array

_PARALLEL = 0.95  # The least cosine between a limit's rows at two points, if it does not bend.
_KEPT = 256  # The latest planes, so that the mixed-integer program stays quick.
_ALONG = 1e-3  # A step whose terms cancel to this share runs along a limit, and shows no slope.


class Cuts(NamedTuple):
    """A row wants `row[0] + row[1:] @ x` ≤ 0."""

    chords: Array  # Cuts that are too strict to keep past one turn.
    planes: Array
    bent: Array  # Whether each limit bends.

    @classmethod
    def none(cls, size: int, limits: int) -> "Cuts":
        return cls(np.zeros((0, 1 + size)), np.zeros((0, 1 + size)), np.zeros(limits, bool))

    def rows(self, x: Array, inside: bool) -> tuple[Array, Array]:
        """The rows, and their values at `x`. A plane that would cut off a point inside is moved."""
        chords, planes = (rows @ np.append(1, x) for rows in self[:2])
        values = np.append(chords, np.minimum(planes, 0) if inside else planes)
        return np.vstack(self[:2])[:, 1:], values

    def with_chords(
        self, normals: Array, x: Array, trial: Array, before: Array, after: Array, integer: bool
    ) -> "Cuts":
        """Each broken limit's row, tilted or moved so that it gives what the trial found.

        A chord crosses the bound sooner than a limit that curves does, and could cut off the best
        whole numbers. For those it is moved halfway to the trial, which makes a bisection.
        """
        predicted, actual = normals @ (trial - x), after - before
        tilted = np.abs(predicted) > _ALONG * np.abs(normals) @ np.abs(trial - x)
        tilted &= (predicted * actual > 0) & ((before < 0) | (actual < 0))
        rows = normals * np.where(tilted, actual / np.where(tilted, predicted, 1), 1)[:, None]
        excess = after / (1 + integer * (before < 0))
        return self._replace(chords=np.vstack([self.chords, _through(rows, trial, excess)]))

    def with_planes(self, normals: Array, there: Array, trial: Array, after: Array) -> "Cuts":
        """From the limits' rows at the centre, and `there` at the trial."""
        sizes = np.linalg.norm(normals, axis=1) * np.linalg.norm(there, axis=1)
        turned = trees.ratio(np.sum(normals * there, 1), sizes, np) < _PARALLEL
        bent = self.bent | turned & (sizes > 0) & (after > 0)
        planes = np.vstack([self.planes, _through(there * bent[:, None], trial, after)])
        return Cuts(self.chords[: 0 if (bent > self.bent).any() else None], planes[-_KEPT:], bent)


def _through(rows: Array, trial: Array, excess: Array) -> Array:
    return np.column_stack([excess - rows @ trial, rows])[(excess > 0) & rows.any(1)]
