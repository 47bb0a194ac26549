"""Constraint sets, each with `project`, `violation` and, where it is bounded, `lmo`.

Simplices and transport polytopes also have `softmax`.

Examples:
    >>> import jaxcon as jc
    >>> print(jc.sets.Simplex().project([1.0, 0.5, -1.0]))
    [0.75 0.25 0.  ]
"""

from jaxcon.sets.affine import AffineSet, Halfspace, Hyperplane
from jaxcon.sets.balls import GroupBall, L1Ball, L1Sphere, L2Ball, L2Sphere
from jaxcon.sets.base import Set
from jaxcon.sets.boxes import Box, CappedSimplex, Knapsack, LinfBall, NonNegative
from jaxcon.sets.combinators import Custom, Product
from jaxcon.sets.cones import Monotone, SecondOrderCone
from jaxcon.sets.intersection import Intersection
from jaxcon.sets.permutahedron import Permutahedron
from jaxcon.sets.polyhedra import ConvexHull, Polyhedron
from jaxcon.sets.simplices import KSparsePolytope, Simplex, SparseSimplex
from jaxcon.sets.sparsity import Sparse
from jaxcon.sets.spectral import NuclearBall, Orthonormal, PSDCone, SpectralBall, Spectraplex
from jaxcon.sets.transport import Birkhoff, Transport

__all__ = [
    "AffineSet",
    "Birkhoff",
    "Box",
    "CappedSimplex",
    "ConvexHull",
    "Custom",
    "GroupBall",
    "Halfspace",
    "Hyperplane",
    "Intersection",
    "KSparsePolytope",
    "Knapsack",
    "L1Ball",
    "L1Sphere",
    "L2Ball",
    "L2Sphere",
    "LinfBall",
    "Monotone",
    "NonNegative",
    "NuclearBall",
    "Orthonormal",
    "PSDCone",
    "Permutahedron",
    "Polyhedron",
    "Product",
    "SecondOrderCone",
    "Set",
    "Simplex",
    "Sparse",
    "SparseSimplex",
    "SpectralBall",
    "Spectraplex",
    "Transport",
]
