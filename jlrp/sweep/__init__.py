"""Sweeps over k: arrays of shape (trials, len(ks)).

Trial t uses `draw(jax.random.fold_in(key, t), family, d=d, k=k)`, whatever the batching or the
devices. Gaussian cells with k > d have the same law but are drawn another way, at the cost of
k = d. The ks may come in any order. `trials` is a count, or a `range` to extend an earlier sweep.
`memory` is the budget in bytes for a batch of trials on one device. Other keywords are the
family's options.
"""

from jlrp.sweep._distances import distortions
from jlrp.sweep._network import network_errors
from jlrp.sweep._report import Report, failure_rate, measured_dim, report
from jlrp.sweep._scores import pca_scores, scores
from jlrp.sweep._tails import pair_errors

__all__ = [
    "Report",
    "distortions",
    "failure_rate",
    "measured_dim",
    "network_errors",
    "pair_errors",
    "pca_scores",
    "report",
    "scores",
]
