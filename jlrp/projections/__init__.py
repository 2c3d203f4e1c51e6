"""Drawing random projections and applying them."""

from jlrp.projections._apply import adjoint, project, project_tree, reconstruct, to_matrix
from jlrp.projections._base import Projection
from jlrp.projections._families import FAMILIES, draw
from jlrp.projections._hadamard import hadamard_transform

__all__ = [
    "FAMILIES",
    "Projection",
    "adjoint",
    "draw",
    "hadamard_transform",
    "project",
    "project_tree",
    "reconstruct",
    "to_matrix",
]
