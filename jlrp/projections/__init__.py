"""Drawing random projections and applying them."""

from jlrp.projections._apply import adjoint, project, reconstruct, to_matrix
from jlrp.projections._base import Options, Projection, check_projection
from jlrp.projections._bits import as_threefry, is_threefry, normals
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
from jlrp.projections._trees import project_tree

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
