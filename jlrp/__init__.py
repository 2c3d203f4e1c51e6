"""Johnson-Lindenstrauss random projections in JAX.

>>> import jax, jlrp
>>> k = jlrp.min_dim(1000, eps=0.2, family="orthogonal", d=784)
>>> S = jlrp.draw(jax.random.key(0), "orthogonal", d=784, k=k)
>>> jlrp.project(S, jax.numpy.ones((5, 784))).shape
(5, 510)
"""

import importlib
from types import ModuleType

from jlrp import bounds, neighbors
from jlrp.bounds import best_scale, draw_for, min_dim, min_eps
from jlrp.measure import CertificationError, Distortion, certify, distortion, pair_failure_rate
from jlrp.projections import (
    FAMILIES,
    Projection,
    adjoint,
    draw,
    hadamard_transform,
    project,
    project_tree,
    reconstruct,
    to_matrix,
)
from jlrp.storage import load, save
from jlrp.svd import randomized_svd

__version__ = "0.2.0"

__all__ = [
    "FAMILIES",
    "CertificationError",
    "Distortion",
    "Projection",
    "adjoint",
    "best_scale",
    "bounds",
    "certify",
    "distortion",
    "draw",
    "draw_for",
    "hadamard_transform",
    "load",
    "min_dim",
    "min_eps",
    "neighbors",
    "pair_failure_rate",
    "project",
    "project_tree",
    "randomized_svd",
    "reconstruct",
    "save",
    "to_matrix",
]

# These bring in Flax, pandas, matplotlib or scikit-learn, so they load on first use.
_LAZY = ("data", "figures", "network", "runs", "sklearn", "sweep")


def __getattr__(name: str) -> ModuleType:
    if name in _LAZY:
        return importlib.import_module(f"jlrp.{name}")
    raise AttributeError(f"module 'jlrp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
