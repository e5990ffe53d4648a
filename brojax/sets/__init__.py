"""Feasible sets, their projections, and the Optax transform that projects."""

from brojax.sets.ball import Ball
from brojax.sets.constraints import (
    Box,
    Constraint,
    ConstraintLike,
    Intersection,
    Projection,
    as_constraint,
    refuse_integers,
)
from brojax.sets.coordinates import broadcast
from brojax.sets.linear import Linear
from brojax.sets.polyhedron import Polyhedron
from brojax.sets.region import Region
from brojax.sets.simplex import Simplex
from brojax.sets.transform import project

__all__ = [
    "Ball",
    "Box",
    "Constraint",
    "ConstraintLike",
    "Intersection",
    "Linear",
    "Polyhedron",
    "Projection",
    "Region",
    "Simplex",
    "as_constraint",
    "broadcast",
    "project",
    "refuse_integers",
]
