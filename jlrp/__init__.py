"""Johnson-Lindenstrauss random projections in JAX.

Examples:
    >>> import jax, jlrp
    >>> k = jlrp.min_dim(1000, eps=0.2, family="orthogonal", d=784)
    >>> S = jlrp.draw(jax.random.key(0), "orthogonal", d=784, k=k)
    >>> jlrp.project(S, jax.numpy.ones((5, 784))).shape
    (5, 510)
"""

import importlib
from types import ModuleType

from jlrp import _compat, baselines, bounds, codes, neighbors
from jlrp.bounds._choice import draw_for
from jlrp.bounds._dimensions import best_scale, min_dim, min_eps
from jlrp.bounds._subspaces import subspace_dim
from jlrp.measure._certify import CertificationError, certify
from jlrp.measure._distortion import Distortion, distortion, pair_failure_rate, subspace_distortion
from jlrp.projections._apply import adjoint, project, reconstruct, to_matrix
from jlrp.projections._base import Family, Projection
from jlrp.projections._custom import from_function, from_matrix
from jlrp.projections._factored import draw_tree
from jlrp.projections._families import FAMILIES, draw, with_options
from jlrp.projections._gradients import project_grad
from jlrp.projections._hadamard import hadamard_transform
from jlrp.projections._trees import adjoint_tree, project_tree
from jlrp.storage import load, save
from jlrp.svd import randomized_svd

__version__ = "0.4.0"

__all__ = [
    "CertificationError",
    "Distortion",
    "FAMILIES",
    "Family",
    "Projection",
    "adjoint",
    "adjoint_tree",
    "baselines",
    "best_scale",
    "bounds",
    "certify",
    "codes",
    "distortion",
    "draw",
    "draw_for",
    "draw_tree",
    "from_function",
    "from_matrix",
    "hadamard_transform",
    "load",
    "min_dim",
    "min_eps",
    "neighbors",
    "pair_failure_rate",
    "project",
    "project_grad",
    "project_tree",
    "randomized_svd",
    "reconstruct",
    "save",
    "subspace_dim",
    "subspace_distortion",
    "to_matrix",
    "with_options",
]

_compat.alias_moved_modules()

# These bring in Flax, pandas, matplotlib or scikit-learn, so they load on first use.
_LAZY = ("data", "figures", "network", "runs", "sklearn", "sweep")


def __getattr__(name: str) -> ModuleType:
    if name in _LAZY:
        return importlib.import_module(f"jlrp.{name}")
    raise AttributeError(f"module 'jlrp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
