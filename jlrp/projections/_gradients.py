"""Sketching a gradient from the factors of its matrices, so that `jit` can drop the matrices."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec
from jaxtyping import Float

from jlrp._backend import kernels
from jlrp._backend.meshes import device_count, is_tracing, with_auto_axes
from jlrp._core.rows import dtypes, take
from jlrp.projections._apply import project
from jlrp.projections._base import Projection, check_projection
from jlrp.projections._custom import row_major
from jlrp.projections._factored import KhatriRao, TensorSketch, TreeMap
from jlrp.projections._operators import Composed
from jlrp.projections._products import Product, Value, run
from jlrp.projections._sparse import Sparse
from jlrp.projections._trees import first_map, project_tree

MatrixMap = TensorSketch | KhatriRao
# The time that TensorSketch takes on a CPU, in units of adding one number to its bucket.
_MULTIPLY = 0.02  # in a matrix product
_TRANSFORM = 0.4  # for each k·log₂k of an FFT
_KERNELS_TRANSFORM = 0.04  # the same in the compiled kernel


def _rows(product: Product) -> Array:
    """Which rows each block has."""
    blocks, _, width = product.left.shape
    starts = (
        width * jnp.arange(blocks, dtype=jnp.int32) if product.starts is None else product.starts
    )
    return starts[:, None] + jnp.arange(width, dtype=jnp.int32)[None, :]


def _by_khatri_rao(S: KhatriRao, product: Product) -> Array:
    left_columns = take(S.left.transpose, _rows(product)).astype(product.left.dtype)
    left = jnp.matmul(product.left, left_columns, precision="highest")
    return math.sqrt(S.k) * jnp.sum(left * project(S.right, product.right), axis=(0, 1))


def _hashed(S: Sparse, left: Array, rows: Array) -> Float[Array, "blocks tokens k"]:
    if len(left) == 1 and left.shape[2] == S.d:
        return project(S, left)

    def block(left: Array, rows: Array) -> Array:
        terms = left * take(S.values, rows).astype(left.dtype)[None, :]
        return jnp.zeros_like(left, shape=(len(left), S.k)).at[:, take(S.rows, rows)].add(terms)

    return jax.vmap(block)(left, rows)


def _by_transforms(S: TensorSketch, left: Array, right: Array, rows: Array) -> Array:
    """The sketch of an outer product is the cyclic convolution of its factors' sketches."""
    sketches = _hashed(S.left, left, rows), project(S.right, right)
    first, second = (jnp.fft.rfft(row_major(sketch)) for sketch in sketches)
    return row_major(jnp.fft.irfft(row_major(jnp.sum(first * second, axis=(0, 1))), S.k))


def _suits_kernel(S: TensorSketch, product: Product) -> bool:
    is_narrow = product.right.dtype.itemsize <= 4
    return S.k.bit_count() == 1 and is_narrow and S._is_uncast() and kernels.are_in_use()


def _by_kernel(S: TensorSketch, product: Product) -> Array:
    """The kernel takes all the factors of an example as one row."""
    factors = jnp.concatenate([product.left, product.right], axis=2)
    shape, width = factors.shape, product.left.shape[2]

    def compiled(fixed: tuple[TensorSketch, Array], x: Array) -> Array:
        S, rows = fixed
        left = take(S.left.rows, rows), take(S.left.values, rows)
        return kernels.convolve(x, S.k, left, (S.right.rows, S.right.values))

    def in_jax(fixed: tuple[TensorSketch, Array], x: Array) -> Array:
        S, rows = fixed
        left, right = jnp.split(x.reshape(len(x), *shape), [width], axis=3)
        return jax.vmap(_by_transforms, (None, 0, 0, None))(S, left, right, rows)

    fixed = S, _rows(product)
    return kernels.kernel_or_fallback(compiled, in_jax, fixed, factors.reshape(1, -1))[0]


def _by_rows(S: TensorSketch, product: Product) -> Array:
    """For an embedding: the sketch of a single row is that of its factor, moved along."""
    rows = _rows(product).ravel()
    entries = jnp.sum(product.left * product.right, axis=1)
    signs = take(S.left.values, rows)[:, None] * S.right.values[None, :]
    buckets = (take(S.left.rows, rows)[:, None] + S.right.rows[None, :]) % S.k
    return jnp.zeros_like(entries, shape=S.k).at[buckets].add(entries * signs.astype(entries.dtype))


def _is_of_rows(product: Product) -> bool:
    return product.left.shape[2] == 1


def _time_saved(S: MatrixMap, product: Product) -> float:
    """By not multiplying its factors, less the time of sketching them."""
    blocks, tokens, width = product.left.shape
    numbers = blocks * tokens * (width + S.right.d)
    multiplying = _MULTIPLY * product.left.size * S.right.d
    if isinstance(S, KhatriRao):
        return multiplying - _MULTIPLY * numbers * S.k
    transforms = 0 if _is_of_rows(product) else 2 * blocks * tokens * S.k * math.log2(S.k)
    each = _KERNELS_TRANSFORM if _suits_kernel(S, product) else _TRANSFORM
    return multiplying - numbers - each * transforms


def _is_worth_factoring(S: Projection, value: Value) -> bool:
    """Whether the products divide the matrix as its map does, and are the cheaper way."""
    products = value.terms.products
    if not isinstance(S, MatrixMap) or any(p.right.shape[2] != S.right.d for p in products):
        return False
    whole = S.d if isinstance(S, TensorSketch) else _MULTIPLY * S.d * S.k
    return value.note is not None and whole + sum(_time_saved(S, p) for p in products) > 0


@functools.partial(jax.jit, static_argnames="dtype")
def _product_part(S: MatrixMap, product: Product, dtype: Any) -> Array:
    def sketch(S: MatrixMap, product: Product) -> Array:
        cast = product._replace(left=product.left.astype(dtype), right=product.right.astype(dtype))
        if isinstance(S, KhatriRao):
            return _by_khatri_rao(S, cast)
        if _is_of_rows(cast):
            return _by_rows(S, cast)
        if _suits_kernel(S, cast):
            return _by_kernel(S, cast)
        return _by_transforms(S, cast.left, cast.right, _rows(cast))

    widest = max(jax.tree.leaves(product), key=device_count)
    return with_auto_axes(sketch, widest, PartitionSpec(None))(S, product)


def _leaf_parts(S: Projection, value: Value, dtype: Any) -> list[Array]:
    if not _is_worth_factoring(S, value):
        return [project_tree(S, value.array, dtype=dtype)]
    products, rest, _ = value.terms
    start = jnp.zeros(S.k, dtype) if rest is None else project_tree(S, rest, dtype=dtype)
    return [start, *(_product_part(S, product, dtype) for product in products)]


def _sketch(S: Projection, values: list[Value], dtype: Any) -> Array:
    """For values in the order of the first map's leaves."""
    if isinstance(S, Composed):
        return project(S.second, _sketch(S.first, values, dtype))
    assert isinstance(S, TreeMap)
    pairs = ((leaf, value) for leaf, value in zip(S.leaves, values, strict=True) if leaf.size)
    parts = [part for leaf, value in pairs for part in _leaf_parts(S.part(leaf), value, dtype)]
    return sum(parts[1:], parts[0])


@dataclasses.dataclass(frozen=True, eq=False)
class GradientSketch:
    """What `project_grad` gives."""

    S: Projection
    gradient: Callable[..., Any]  # it gives the gradient and any auxiliary data
    has_aux: bool

    def _values(self, first: TreeMap, call: Callable[[], Any]) -> tuple[list[Value], Any]:
        """The gradient's leaves in the map's order, and the auxiliary data."""
        program, (shapes, aux) = jax.make_jaxpr(call, return_shape=True)()
        order = first.order_of(jax.tree.leaves_with_path(shapes))
        try:
            values = run(program, [])
        except Exception:  # a later JAX may keep its programs in another way
            values = [Value(array) for array in jax.tree.leaves(call())]
        others = (value.array for value in values[len(order) :])
        return [values[at] for at in order], jax.tree.unflatten(jax.tree.structure(aux), others)

    def _sketch(self, call: Callable[[], Any]) -> tuple[Array, Any]:
        first = first_map(self.S)
        if not isinstance(first, TreeMap) or not is_tracing():  # then nothing would be dropped
            gradient, aux = call()
            return project_tree(self.S, gradient), aux
        values, aux = self._values(first, call)
        with jax.numpy_dtype_promotion("standard"):
            result, working = dtypes("the gradient", jnp.result_type(*(v.array for v in values)))
        # The map is often a constant of the program, which XLA would be slow to fold.
        return _sketch(lax.optimization_barrier(self.S), values, working).astype(result), aux

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        sketch, aux = self._sketch(lambda: self.gradient(*args, **kwargs))
        return (sketch, aux) if self.has_aux else sketch

    def formed(self, *args: Any, **kwargs: Any) -> list[str]:
        """The paths of the matrices whose gradients are formed under `jit`, for these arguments."""
        first = first_map(self.S)
        if not isinstance(first, TreeMap):
            raise ValueError("a map that is not from draw_tree forms the whole gradient")
        names = []

        def trace() -> None:
            values, _ = self._values(first, lambda: self.gradient(*args, **kwargs))
            for leaf, value in zip(first.leaves, values, strict=True):
                is_whole = len(leaf.sides) == 2 and not _is_worth_factoring(first.part(leaf), value)
                if is_whole or (len(leaf.sides) == 2 and value.terms.rest is not None):
                    names.append(leaf.name)

        jax.eval_shape(trace)
        return names


def project_grad(
    S: Projection, loss: Callable[..., Any], *, has_aux: bool = False
) -> GradientSketch:
    """As `jax.grad(loss)`, but the function gives `project_tree(S, the gradient)`.

    A layer's gradient is a sum of outer products, with one for each token. Under `jit`, and with a
    map from `draw_tree`, it is sketched from their factors and is never formed. That covers matrix
    products, embeddings and convolutions, also inside `checkpoint` and `scan`. A matrix is formed
    if that is cheaper, as for many tokens in a narrow layer, or if it is made in any other way.

    The result is the same either way, up to the rounding of each term of the gradient. One in half
    precision is rounded only if it is formed, and only then can it overflow or underflow that type.
    So a finite sketch does not show that the gradient is finite, as loss scaling would need.

    Args:
        S: A projection of the parameters. It may also be `R @ S` for a map S from `draw_tree`. With
            any other, the whole gradient is formed.
        loss: A function that `jax.grad` takes. Its first argument is the tree of parameters.
        has_aux: Whether it gives a pair of the loss and a pytree of arrays. The new function then
            gives a pair too. Defaults to False.

    Returns:
        A function of the same arguments, which gives a sketch of shape (k,). For a sketch of each
        example, use `jax.vmap`. Its method `formed` takes the same arguments, and lists the paths
        of the matrices that are formed.

    Raises:
        ValueError: If S is not a projection. The function raises it if the parameters are not those
            that S was drawn for.

    Examples:
        >>> import jlrp
        >>> params = {"w": jnp.ones((300, 100)), "b": jnp.ones(100)}
        >>> def loss(params, x):
        ...     return jnp.tanh(x @ params["w"] + params["b"]).sum()
        >>> sketch = project_grad(jlrp.draw_tree(jax.random.key(0), params, k=64), loss)
        >>> jax.jit(jax.vmap(sketch, (None, 0)))(params, jnp.ones((8, 300))).shape
        (8, 64)
        >>> sketch.formed(params, jnp.ones(300))
        []
    """
    check_projection(S, any_size=True)
    gradient = jax.grad(loss, has_aux=has_aux)

    def with_aux(*args: Any, **kwargs: Any) -> tuple[Any, Any]:
        result = gradient(*args, **kwargs)
        return result if has_aux else (result, None)

    return GradientSketch(S, with_aux, has_aux)
