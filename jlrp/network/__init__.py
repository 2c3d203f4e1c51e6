"""Networks behind a random projection, in Flax NNX: models, training and guarantees."""

from jlrp.network._activations import Activation
from jlrp.network._base import Network, check_unprojected, in_eval_mode
from jlrp.network._compression import ProjectedNet, compress, point_failure_rate
from jlrp.network._deep import DeepNet, new_network
from jlrp.network._guarantees import (
    NotAGuarantee,
    error_bound,
    error_bounds,
    failure_probability,
    min_dim,
    predicted_dim,
    predicted_error,
)
from jlrp.network._layer import Frozen, RandomProjection
from jlrp.network._models import RadialNet, SigmoidNet, differences
from jlrp.network._packing import is_first_format, pack, unpack
from jlrp.network._sensitivity import is_provable
from jlrp.network._training import (
    Training,
    fit_behind,
    holds_images,
    prepared,
    score,
    train,
    train_behind,
    training_of,
)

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
    "train_behind",
]
