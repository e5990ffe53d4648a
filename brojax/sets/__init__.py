"""Feasible sets, their projections, and the Optax transform that projects."""

from brojax.sets.constraints import (
    Ball,
    Box,
    Constraint,
    ConstraintLike,
    Projection,
    Simplex,
    as_constraint,
    broadcast,
    refuse_integers,
)
from brojax.sets.intersections import Linear
from brojax.sets.polyhedron import Polyhedron
from brojax.sets.region import Region
from brojax.sets.transform import project

__all__ = [
    "Ball",
    "Box",
    "Constraint",
    "ConstraintLike",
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
