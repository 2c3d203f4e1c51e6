"""Checks on what the certificate's proof assumes. They find the usual faults, not every one."""

import math
import warnings
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jlrp._core.overlap import RowHashes
from jlrp._core.types import HostMatrix
from jlrp.network._decisions import Rule
from jlrp.network._shrink.evaluation import Predict
from jlrp.network._shrink.examples import Examples
from jlrp.network._shrink.sites import Site
from jlrp.projections._base import Family

_REPEATED = 256  # examples, at least
_ALONE = 3
# Of an output's scale. Another size of batch may round differently, and in half precision too.
_SAME_SHAPE = 1e-4
_OTHER_SHAPE = 0.02
_ADVICE = (
    "so nothing can be certified. For dropout or a batch norm, call eval() on the model, or give "
    "call=lambda model, X: model(X, train=False)"
)


def _scales(outputs: np.ndarray) -> np.ndarray:
    """The size against which a change in each output is judged. A mask of −10⁹ must not set it."""
    values = outputs.astype(float).reshape(len(outputs), -1)
    values = np.where(np.isfinite(values), values, np.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a row may be empty
        # A mask is never the largest in its row, and a probability is rounded as the largest is.
        tops = np.nanmax(values, axis=1, keepdims=True)
        magnitudes = np.abs(values) + np.abs(tops) + np.nanmedian(np.abs(np.unique(tops)))
        spread = np.sqrt(np.nanmean(np.nanvar(values, axis=0)))
    return np.nan_to_num(np.minimum(magnitudes, spread)).reshape(outputs.shape)


def _differ(a: np.ndarray, b: np.ndarray, tolerance: np.ndarray, eps: float | None) -> bool:
    spacing = float(jnp.finfo(a.dtype).eps) if a.dtype.kind not in "biu" else 0.0
    first, second = (np.nan_to_num(x.astype(float), neginf=-1e300).ravel() for x in (a, b))
    allowed = np.minimum(tolerance.ravel() + 4 * spacing * np.abs(first), eps or np.inf)
    return len(first) != len(second) or bool(np.any(np.abs(first - second) > allowed))


def _moves(usual: np.ndarray, other: np.ndarray, rows: slice, rule: Rule) -> bool:
    """Whether a batch of the same shape gave these rows other outputs, or other decisions."""
    if _differ(usual[rows], other[rows], _SAME_SHAPE * _scales(usual)[rows], rule.eps):
        return True
    before, after = (np.nan_to_num(rule.decide(outputs[rows])) for outputs in (usual, other))
    return bool(rule.differ(before, after).any())


def check_row_by_row(predict: Predict, batches: Sequence[Examples], rule: Rule, whose: str) -> None:
    """An example's outputs must depend on that example alone."""
    depends = ValueError(f"{whose} outputs for one example depend on its batch, {_ADVICE}")
    for batch in batches[: math.ceil(_REPEATED / len(batches[0]))]:
        usual = predict(batch)
        if _moves(usual, predict(batch), slice(None), rule):
            raise ValueError(f"{whose} outputs differ from one call to the next, {_ADVICE}")
        places = np.arange(len(batch))
        if _moves(usual, predict(batch[np.where(places % 2, 0, places)]), slice(0, None, 2), rule):
            raise depends
    picks = np.unique(np.linspace(0, len(batch) - 1, _ALONE).astype(int))
    alone = np.stack([predict(batch[at : at + 1]) for at in picks])
    if _differ(usual[picks], alone, _OTHER_SHAPE * _scales(usual)[picks], rule.eps):
        raise depends


def check_not_fitted_to(calibration: Examples, fit_to: Examples) -> None:
    if shared := calibration.hashes().shared_with(fit_to.hashes()):
        raise ValueError(
            f"fit_to must be other rows than X, but it holds {shared:,} of the "
            f"{len(calibration):,} rows of X; leave it out to have X split in two"
        )


def check_unseen(site: Site, calibration: Examples, rows: HostMatrix, family: str | Family) -> None:
    """By the layer's inputs, which are the same whatever else two inputs of the model hold."""
    seen = RowHashes.joined([RowHashes.of(part) for part in site.inputs(calibration)])
    fitted_to = None if isinstance(family, str) else family._traits.fitted_to
    if fitted_to and (shared := seen.shared_with(fitted_to)):
        raise ValueError(
            f"the baseline was fitted to X, or to {shared:,} of the {len(seen.values):,} "
            "calibration rows; give its name, such as family='pca', and shrink fits it soundly"
        )
    if shared := seen.shared_with(RowHashes.of(rows)):
        raise ValueError(
            f"fit_to must be other rows than X, but it gives the layer {shared:,} of the "
            f"{len(seen.values):,} rows that X gives it"
        )
