"""What every network is: a first step that a projection can stand in for, then a head."""

from typing import NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.typing import ArrayLike

from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_array, to_dense_rows, to_rows
from jlrp._core.rows import Rows, SparseRows, check_width, dtypes, rows_matmul
from jlrp._core.types import Matrix, Points
from jlrp.network._activations import Activation


class Affine(NamedTuple):
    """a ↦ a·kernel + bias, in float64. No kernel is the identity."""

    kernel: np.ndarray | None
    bias: np.ndarray


Step = Affine | Activation
Model = TypeVar("Model", bound=nnx.Module)


def affine(kernel: nnx.Variable | None, bias: nnx.Variable | None) -> Affine:
    arrays = [None if part is None else np.asarray(part[...], float) for part in (kernel, bias)]
    for name, values in zip(("a kernel", "a bias"), arrays, strict=True):
        checks.finite(name, 0.0 if values is None else values)
    matrix = None if arrays[0] is None else arrays[0].reshape(len(arrays[0]), -1)
    return Affine(matrix, np.zeros(()) if arrays[1] is None else arrays[1])


def as_weights(name: str, value: ArrayLike, *shapes: tuple[int, ...]) -> Array:
    """A finite float array of one of the `shapes`; a scalar is broadcast to the first."""
    given = as_array(value, name)
    array = to_dense_rows(given, name) if is_sparse(given) else jnp.asarray(given)
    array = array.astype(dtypes(name, array.dtype)[0])
    if shapes and array.ndim == 0:
        array = jnp.broadcast_to(array, shapes[0])
    if shapes and array.shape not in shapes:
        raise ValueError(f"{name} must have shape {shapes[0]}, got {array.shape}")
    checks.finite(name, array)
    return array


def as_rows(X: Points | ArrayLike | SparseRows, d: int) -> Rows:
    """Input of any leading shape, dense or sparse, with d numbers in a row."""
    rows = to_rows(X)
    check_width("X", rows.shape, d)
    return rows


class Network(nnx.Module):
    """A head that sees x only through each wᵢ·x, or each ‖x − wᵢ‖². Sweeps rely on that."""

    @property
    def _first(self) -> Array:
        """The wᵢ, as rows."""
        raise NotImplementedError

    def _with(self, w: Array) -> Self:
        """A copy with these wᵢ, of any length."""
        raise NotImplementedError

    def _outputs(self, products: Array) -> Array:
        raise NotImplementedError

    def _steps(self) -> list[Step]:
        """The head, step by step, or a ValueError that names a layer with no known constants."""
        raise NotImplementedError

    @property
    def _has_user_code(self) -> bool:
        """Whether it calls a function that may read something which changes between calls."""
        return False

    def _check_stands_for_model(self, rows: Matrix) -> None:
        """Refuse rows on which this differs from the user's model that it was made from."""

    def _fresh(self, d: int, rngs: nnx.Rngs) -> "Network":
        """An untrained network of the same shape, with d inputs."""
        raise ValueError(f"a {type(self).__name__} cannot be made anew; fine-tune it with train")

    def _narrowed(self, k: Array) -> Self:
        """For one from `_fresh`: what that would give for k inputs, with zeros for the others."""
        raise NotImplementedError

    def _origin(self) -> Array | None:
        """A point to subtract from inputs and weights alike, if that saves digits."""
        return None

    def _products(self, x: Rows, w: Array) -> Array:
        """What each unit sees at each point. It is a quadratic form in the two together."""
        return rows_matmul(x, w.T)

    def _working(self, dtype: np.dtype) -> np.dtype:
        return dtypes("X", jnp.promote_types(dtypes("X", dtype)[0], self._first.dtype))[1]

    @property
    def d(self) -> int:
        return self._first.shape[-1]

    @property
    def hidden(self) -> int:
        return self._first.shape[-2]

    def __call__(self, X: Points | ArrayLike | SparseRows) -> Array:
        rows = as_rows(X, self.d)
        working = self._working(rows.dtype)
        return self._outputs(self._products(rows.astype(working), self._first.astype(working)))


def check_unprojected(net: object) -> None:
    if not isinstance(net, Network):
        raise ValueError(
            "net must be a SigmoidNet, RadialNet or DeepNet that has not been projected, got "
            f"{type(net).__name__}; give your own model's layers to DeepNet, or the model "
            "itself to DeepNet.from_model"
        )


def in_eval_mode(net: Model) -> Model:
    """A copy whose dropout and batch statistics are at rest, so that a map is all that moves it."""
    copy = nnx.clone(net)
    copy.eval()
    return copy
