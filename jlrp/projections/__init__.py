"""Drawing random projections and applying them."""

from jlrp.projections._apply import adjoint, project, project_tree, reconstruct, to_matrix
from jlrp.projections._base import Options, Projection, check_projection
from jlrp.projections._bits import normals
from jlrp.projections._dense import fitted
from jlrp.projections._families import (
    FAMILIES,
    FITTED,
    MAX_SIZE,
    TABLE,
    cost_of,
    draw,
    is_worth_storing,
    options_for,
    outline,
    realise,
    specify,
    stored_bytes,
)
from jlrp.projections._hadamard import hadamard_transform, padded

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
