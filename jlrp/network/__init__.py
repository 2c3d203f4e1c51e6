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
from jlrp.network._compression import ProjectedNet
from jlrp.network._deep import DeepNet
from jlrp.network._layer import ProjectedLinear, RandomProjection
from jlrp.network._models import RadialNet, SigmoidNet
from jlrp.network._shrink.comparison import Comparison, compare, point_failure_rate
from jlrp.network._shrink.compress import compress, layer_inputs
from jlrp.network._shrink.evaluation import NotCertified
from jlrp.network._shrink.search import Shrunk, shrink
from jlrp.network._shrink.spectra import low_rank, predicted_refit
from jlrp.network._training import score, train, train_behind

__all__ = [
    "Activation",
    "Comparison",
    "DeepNet",
    "Frozen",
    "NotAGuarantee",
    "NotCertified",
    "ProjectedLinear",
    "ProjectedNet",
    "RadialNet",
    "RandomProjection",
    "Shrunk",
    "SigmoidNet",
    "compare",
    "compress",
    "error_bound",
    "failure_probability",
    "layer_inputs",
    "low_rank",
    "min_dim",
    "point_failure_rate",
    "predicted_dim",
    "predicted_error",
    "predicted_refit",
    "score",
    "shrink",
    "train",
    "train_behind",
]
