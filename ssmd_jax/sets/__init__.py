"""Convex sets, each with `project(x)` and `contains(x)`.

A set covers a whole pytree as one vector. With `axis=` it applies to each slice of each leaf.
"""

from ssmd_jax.sets._affine import Affine
from ssmd_jax.sets._balls import L1Ball, L2Ball
from ssmd_jax.sets._base import (
    ConvexSet,
    Custom,
    Set,
    check_constraint,
    is_member,
    name_of,
    polytope_of,
)
from ssmd_jax.sets._boxes import (
    Box,
    BoxSection,
    CappedSimplex,
    Halfspace,
    Hyperplane,
    LinfBall,
    NonNegative,
    Simplex,
)
from ssmd_jax.sets._enclosure import enclosure_of
from ssmd_jax.sets._intersection import Intersection
from ssmd_jax.sets._iteration import Convergence, IterativeSet, project_and_report
from ssmd_jax.sets._matrix_ball import MatrixBall
from ssmd_jax.sets._monotone import Monotone
from ssmd_jax.sets._nuclear_ball import NuclearBall
from ssmd_jax.sets._paths import choose_by_patterns, paths_of
from ssmd_jax.sets._polyhedra import Polyhedron, Transport, has_rows, project_roughly
from ssmd_jax.sets._product import Product, map_parts, parts_of
from ssmd_jax.sets._section import Section, section_of
from ssmd_jax.sets._spectral import (
    PSDCone,
    Spectraplex,
    as_matrices,
    count_sets,
    from_matrices,
    map_blocks,
    map_eigenvalues,
)
from ssmd_jax.sets._spectral_ball import SpectralBall
from ssmd_jax.sets._threshold import SHORT_SIMPLEX, project_simplex

__all__ = [
    "Affine",
    "Box",
    "BoxSection",
    "CappedSimplex",
    "Convergence",
    "ConvexSet",
    "Custom",
    "Halfspace",
    "Hyperplane",
    "Intersection",
    "L1Ball",
    "L2Ball",
    "LinfBall",
    "Monotone",
    "NonNegative",
    "NuclearBall",
    "PSDCone",
    "Polyhedron",
    "Product",
    "Simplex",
    "SpectralBall",
    "Spectraplex",
    "Transport",
]
