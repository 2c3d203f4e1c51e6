"""Sweeps over k: arrays of shape (trials, len(ks)).

Trial t uses `draw(jax.random.fold_in(key, t), family, d=d, k=k)`, whatever the batching or the
devices. In the built-in sweeps, Gaussian cells with k > d have the same law but are drawn with no
matrix. The ks may come in any order. `trials` is a count, or a `range` to extend an earlier sweep.
`memory` is the budget in bytes for a batch of trials on one device. Other keywords are the
family's options.
"""

from jlrp.sweep._distances import distortion_sweep, distortions
from jlrp.sweep._network import network_errors, network_metrics
from jlrp.sweep._open import over_images, over_maps
from jlrp.sweep._report import Report, crossing, failure_rate, measured_dim, report, theory
from jlrp.sweep._scores import pca_scores, scores
from jlrp.sweep._tails import pair_errors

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
    "report",
    "scores",
]
