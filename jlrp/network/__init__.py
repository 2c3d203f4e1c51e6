"""Networks behind a random projection, in Flax NNX: models, training and guarantees."""

from jlrp.network._activations import Activation
from jlrp.network._bounds.guarantees import (
    NotAGuarantee,
    error_bound,
    failure_probability,
    min_dim,
    predicted_dim,
    predicted_error,
)
from jlrp.network._checkpoints import Frozen
from jlrp.network._compression import ProjectedNet, compress, point_failure_rate
from jlrp.network._deep import DeepNet
from jlrp.network._layer import RandomProjection
from jlrp.network._models import RadialNet, SigmoidNet
from jlrp.network._shrink.search import NotCertified, Shrunk, shrink
from jlrp.network._shrink.spectra import low_rank, predicted_refit
from jlrp.network._training import score, train, train_behind

__all__ = [
    "Activation",
    "DeepNet",
    "Frozen",
    "NotAGuarantee",
    "ProjectedNet",
    "RadialNet",
    "RandomProjection",
    "SigmoidNet",
    "compress",
    "error_bound",
    "failure_probability",
    "min_dim",
    "point_failure_rate",
    "predicted_dim",
    "predicted_error",
    "score",
    "train",
    "NotCertified",
    "Shrunk",
    "shrink",
    "low_rank",
    "predicted_refit",
    "train_behind",
]
