"""Sweeps over k: arrays of shape (trials, len(ks)).

Trial t uses `draw(jax.random.fold_in(key, t), family, d=d, k=k)`, whatever the batching or the
devices. In the built-in sweeps, Gaussian cells with k > d have the same law but are drawn with no
matrix. The ks may come in any order. `trials` is a count, or a `range` to extend an earlier sweep.
`memory` is the budget in bytes for a batch of trials on one device. Other keywords are the
family's options.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jlrp.sweep._distances import distortions
from jlrp.sweep._recalls import recalls
from jlrp.sweep._tails import pair_errors
from jlrp.sweep._user import over_images, over_maps

if TYPE_CHECKING:
    from jlrp.sweep._network import network_errors
    from jlrp.sweep._report import Report, failure_rate, measured_dim, report
    from jlrp.sweep._scores import pca_scores, scores

__all__ = [
    "Report",
    "distortions",
    "failure_rate",
    "measured_dim",
    "network_errors",
    "over_images",
    "over_maps",
    "pair_errors",
    "pca_scores",
    "recalls",
    "report",
    "scores",
]

# The sweeps of networks bring in Flax, so they load on first use.
_LAZY = {
    "network_errors": "_network",
    **dict.fromkeys(("Report", "failure_rate", "measured_dim", "report"), "_report"),
    **dict.fromkeys(("pca_scores", "scores"), "_scores"),
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
