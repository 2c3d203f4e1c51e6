"""One-layer networks behind a random projection, in Flax NNX: models, training and guarantees."""

from jlrp.network._activations import Activation
from jlrp.network._compression import compress, point_failure_rate
from jlrp.network._guarantees import (
    NotAGuarantee,
    error_bound,
    failure_probability,
    min_dim,
    predicted_dim,
    predicted_error,
)
from jlrp.network._layer import Frozen, RandomProjection
from jlrp.network._models import ProjectedNet, RadialNet, SigmoidNet
from jlrp.network._training import score, train, train_behind

__all__ = [
    "Activation",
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
    "train_behind",
]
