"""Checks on what the certificate's proof assumes. They find the usual faults, not every one."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx

from jlrp._core.overlap import RowHashes
from jlrp._core.types import HostMatrix
from jlrp.network._shrink.examples import Examples
from jlrp.network._shrink.sites import Site
from jlrp.projections._base import Family

_ALONE = 3  # examples
# Of the outputs' spread. Another size of batch may round differently, and in half precision too.
_SAME_SHAPE = 1e-4
_OTHER_SHAPE = 0.02
_ADVICE = (
    "so nothing can be certified. For dropout or a batch norm, call eval() on the model, or give "
    "call=lambda model, X: model(X, train=False)"
)


def _differ(a: np.ndarray, b: np.ndarray, share: float, spread: float, eps: float | None) -> bool:
    spacing = float(jnp.finfo(a.dtype).eps) if a.dtype.kind not in "biu" else 0.0
    first, second = (np.nan_to_num(x.astype(float), neginf=-1e300).ravel() for x in (a, b))
    allowed = np.minimum(share * spread + 4 * spacing * np.abs(first), eps or np.inf)
    return len(first) != len(second) or bool(np.any(np.abs(first - second) > allowed))


def check_row_by_row(
    site: Site, model: Any, batch: Examples, eps: float | None, whose: str
) -> None:
    """An example's outputs must depend on that example alone."""
    model = nnx.clone(model)  # its state may move from call to call
    usual = site.outputs(model, batch)
    spread = float(np.sqrt(np.ma.masked_invalid(usual.astype(float)).var(axis=0).mean()))
    if _differ(usual, site.outputs(model, batch), _SAME_SHAPE, spread, eps):
        raise ValueError(f"{whose} outputs differ from one call to the next, {_ADVICE}")
    picks = np.unique(np.linspace(0, len(batch) - 1, _ALONE).astype(int))
    among_copies = np.full(len(batch), picks[0])
    among_copies[picks] = picks
    others = [
        (site.outputs(model, batch[among_copies])[picks], _SAME_SHAPE),
        (np.stack([site.outputs(model, batch[at : at + 1]) for at in picks]), _OTHER_SHAPE),
    ]
    if any(_differ(usual[picks], found, share, spread, eps) for found, share in others):
        raise ValueError(f"{whose} outputs for one example depend on its batch, {_ADVICE}")


def check_not_fitted_to(checking: Examples, fit_to: Examples) -> None:
    if shared := checking.hashes().shared_with(fit_to.hashes()):
        raise ValueError(
            f"fit_to must be other rows than X, but it holds {shared:,} of the {len(checking):,} "
            "rows of X; leave it out to have X split in two"
        )


def check_unseen(site: Site, checking: Examples, rows: HostMatrix, family: str | Family) -> None:
    """By the layer's inputs, which are the same whatever else two inputs of the model hold."""
    seen = RowHashes.joined([RowHashes.of(part) for part in site.inputs(checking)])
    fitted_to = None if isinstance(family, str) else family._traits.fitted_to
    if fitted_to and (shared := seen.shared_with(fitted_to)):
        raise ValueError(
            f"the baseline was fitted to X, or to {shared:,} of the {len(seen.values):,} rows "
            "that check it; fit it to the training rows alone"
        )
    if shared := seen.shared_with(RowHashes.of(rows)):
        raise ValueError(
            f"fit_to must be other rows than X, but it gives the layer {shared:,} of the "
            f"{len(seen.values):,} rows that X gives it"
        )
