"""Running a traced program, with a note on each array that is a sum of outer products.

Every operation is run as it stands, and the notes are only a second description of its results. So
an operation that has no rule here, or whose rule fails, costs time and never changes a result.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int


class Product(NamedTuple):
    """Blocks of a matrix's rows, each the sum over some tokens of leftᵀ·right."""

    left: Float[Array, "blocks tokens rows"]
    right: Float[Array, "blocks tokens columns"]
    starts: Int[Array, " blocks"] | None = None  # their first rows, unless they fill it in order


class Sum(NamedTuple):
    """An array, with its numbers read in order, as products plus a rest of its own shape."""

    products: tuple[Product, ...] = ()
    rest: Array | None = None
    carry: int | None = None  # in a loop, it has this carried array as one more term


class Value(NamedTuple):
    array: Any
    note: Sum | None = None

    @property
    def terms(self) -> Sum:
        return Sum(rest=self.array) if self.note is None else self.note


class _NoRule(Exception):
    pass


def _require(condition: object) -> None:
    if not condition:
        raise _NoRule


def _bind(equation: Any, *arrays: Any) -> Any:
    with equation.ctx.manager:
        return equation.primitive.bind(
            *arrays, **equation.primitive.get_bind_params(equation.params)
        )


def _linear(equation: Any, x: Value, f: Callable[[Product], Product], *others: Any) -> Sum:
    """The note after a linear operation, which does f to a product."""
    _require(x.note is not None and x.note.carry is None)
    rest = None if x.terms.rest is None else _bind(equation, x.terms.rest, *others)
    return Sum(tuple(map(f, x.terms.products)), rest)


def _added(a: Sum, b: Sum) -> Sum:
    _require(a.carry is None or b.carry is None)
    rest = b.rest if a.rest is None else a.rest if b.rest is None else a.rest + b.rest
    return Sum(a.products + b.products, rest, b.carry if a.carry is None else a.carry)


def _grouped(x: Array, *groups: Sequence[int]) -> Array:
    """With the axes of each group merged into one."""
    sizes = [math.prod(x.shape[axis] for axis in group) for group in groups]
    return x.transpose([axis for group in groups for axis in group]).reshape(sizes)


def _transposed(product: Product, shape: Sequence[int], order: Sequence[int]) -> Product:
    """The axes may move within the rows and within the columns, and those two may change places."""
    left, right, starts = product
    long = [axis for axis, size in enumerate(shape) if size > 1]
    sizes = [shape[axis] for axis in long]
    moves = [long.index(axis) for axis in order if axis in long]
    before = [math.prod(sizes[:at]) for at in range(len(sizes) + 1)]
    first, second = before.index(len(left)), before.index(len(left) * left.shape[2])
    _require(starts is None and moves[:first] == list(range(first)))
    sides = [(left, range(first, second)), (right, range(second, len(sizes)))]
    if moves[first] >= second:
        sides.reverse()
    moved, at = [], first
    for factor, axes in sides:
        targets, at = moves[at : at + len(axes)], at + len(axes)
        _require(sorted(targets) == list(axes))
        apart = factor.reshape(*factor.shape[:2], *(sizes[axis] for axis in axes))
        moved.append(_grouped(apart, [0], [1], [2 + axis - axes.start for axis in targets]))
    return Product(moved[0], moved[1])


# A rule takes an equation and its inputs, and gives the note on its one result.


def _dot(equation: Any, a: Value, b: Value) -> Sum:
    factors = []
    for x, summed, batch in zip(
        (a.array, b.array), *equation.params["dimension_numbers"], strict=True
    ):
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        factors.append(_grouped(x, batch, summed, free))
    return Sum((Product(factors[0], factors[1]),))


def _convolution(equation: Any, x: Value, window: Value) -> Sum:
    """A kernel's gradient is a convolution with few outputs, whose window holds the tokens."""
    how = equation.params
    _require(how["feature_group_count"] == how["batch_group_count"] == 1)
    x_axes, window_axes, result_axes = how["dimension_numbers"]
    shape = [equation.outvars[0].aval.shape[axis] for axis in result_axes]
    _require(math.prod(shape[2:]) <= _MOST_PATCHES)
    edges = [
        (*pad, step - 1) for pad, step in zip(how["padding"], how["lhs_dilation"], strict=True)
    ]
    zero = jnp.zeros((), x.array.dtype)
    padded = lax.pad(x.array.transpose(x_axes), zero, [(0, 0, 0)] * 2 + edges)
    right = window.array.transpose(window_axes)

    def patch(place: tuple[int, ...]) -> Array:
        axes = zip(place, how["window_strides"], how["rhs_dilation"], right.shape[2:], strict=True)
        spans = (slice(i * s, i * s + (size - 1) * gap + 1, gap) for i, s, gap, size in axes)
        return padded[:, :, *spans].reshape(shape[0], -1)

    left = jnp.concatenate([patch(place) for place in np.ndindex(*shape[2:])])
    product = Product(left.T[None], right.reshape(shape[1], -1).T[None])
    order = np.argsort([*result_axes[2:], *result_axes[:2]]).tolist()
    return Sum((_transposed(product, [*shape[2:], *shape[:2]], order),))


def _embedding(equation: Any, table: Value, places: Value, updates: Value) -> Sum:
    """Adding to whole rows. A row that is out of range is dropped."""
    numbers, shape = equation.params["dimension_numbers"], table.array.shape
    window = tuple(range(updates.array.ndim - len(shape) + 1, updates.array.ndim))
    _require(tuple(numbers) == (window, (0,), (0,), (), ()))
    _require(updates.array.shape[window[0] :] == shape[1:])
    _require(equation.params["mode"].name in ("FILL_OR_DROP", "PROMISE_IN_BOUNDS"))
    rows = places.array.ravel()
    rows = rows.astype(jnp.int32) if rows.dtype.itemsize < 4 else rows
    is_inside = (rows >= 0) & (rows < shape[0])
    right = jnp.where(is_inside[:, None, None], updates.array.reshape(len(rows), 1, -1), 0)
    starts = jnp.where(is_inside, rows, 0).astype(jnp.int32)
    return _added(table.terms, Sum((Product(jnp.ones_like(right[..., :1]), right, starts),)))


def _transpose(equation: Any, x: Value) -> Sum:
    order = equation.params["permutation"]
    return _linear(equation, x, lambda product: _transposed(product, x.array.shape, order))


def _same_numbers(equation: Any, x: Value) -> Sum:
    _require(equation.params.get("dimensions") is None or equation.primitive.name == "squeeze")
    _require(equation.outvars[0].aval.size == x.array.size)
    return _linear(equation, x, lambda product: product)


def _broadcast(equation: Any, x: Value) -> Sum:
    if hasattr(equation.invars[0], "val") and not np.any(x.array):
        return Sum()
    axes = equation.params["broadcast_dimensions"]
    _require(list(axes) == sorted(axes))
    return _same_numbers(equation, x)


def _add(equation: Any, a: Value, b: Value) -> Sum:
    _require((a.note or b.note) and jnp.shape(a.array) == jnp.shape(b.array))
    return _added(a.terms, b.terms)


def _scale(equation: Any, x: Value, *by: Value) -> Sum:
    """Negation, or a product or quotient with one number."""
    if equation.primitive.name == "mul" and jnp.ndim(x.array) == 0:
        x, by = by[0], (x,)
    numbers = [number.array for number in by]
    _require(x.terms.products and all(jnp.ndim(number) == 0 for number in numbers))

    def scaled(product: Product) -> Product:
        right = product.right.astype(jnp.promote_types(product.right.dtype, jnp.float32))
        factors = (jnp.asarray(number, right.dtype) for number in numbers)
        return product._replace(right=getattr(lax, equation.primitive.name)(right, *factors))

    return _linear(equation, x, scaled, *numbers)


_MOST_PATCHES = 64
# With the parameters that each knows. One that JAX adds later may change what the operation does.
_RULES: dict[str, tuple[Callable[..., Sum], str]] = {
    "dot_general": (_dot, "dimension_numbers"),
    "conv_general_dilated": (
        _convolution,
        "window_strides padding lhs_dilation rhs_dilation dimension_numbers feature_group_count "
        "batch_group_count",
    ),
    "scatter-add": (
        _embedding,
        "dimension_numbers mode update_jaxpr update_consts indices_are_sorted unique_indices",
    ),
    "transpose": (_transpose, "permutation"),
    "reshape": (_same_numbers, "new_sizes dimensions"),
    "squeeze": (_same_numbers, "dimensions"),
    "reduce_sum": (_same_numbers, "axes"),  # over axes of length 1
    "convert_element_type": (_same_numbers, "new_dtype weak_type"),
    "sharding_constraint": (_same_numbers, "layout context_mesh unconstrained_dims"),
    "broadcast_in_dim": (_broadcast, "shape broadcast_dimensions"),
    **dict.fromkeys(["add", "add_any"], (_add, "")),
    **dict.fromkeys(["mul", "div", "neg"], (_scale, "out_dtype")),
}
_HARMLESS = "precision preferred_element_type sharding out_sharding"
_FLOATS = "float64", "float32", "bfloat16", "float16"  # a narrower type would change the gradient


def _has_only(equation: Any, parameters: str) -> bool:
    return set(equation.params) <= {*parameters.split(), *_HARMLESS.split()}


def _note(equation: Any, inputs: Sequence[Value]) -> Sum | None:
    with contextlib.suppress(Exception):  # the array is then simply formed
        rule, parameters = _RULES[equation.primitive.name]
        _require(_has_only(equation, parameters))
        _require(equation.outvars[0].aval.dtype.name in _FLOATS and equation.outvars[0].aval.size)
        return rule(equation, *inputs)
    return None


# Operations that hold programs


def _stacked(product: Product) -> Product:
    """From one for each step of a loop, whose results are stacked."""
    return Product(*(factor.reshape(-1, *factor.shape[2:]) for factor in product[:2]))


def _accumulated(product: Product) -> Product:
    """The same if they are added up."""
    if product.starts is not None:
        return _stacked(product)._replace(starts=product.starts.ravel())
    return Product(*(_grouped(factor, [1], [0, 2], [3]) for factor in product[:2]))


def _counts(how: dict[str, Any], inputs: int) -> tuple[int, int]:
    """Of a loop's constants and carried arrays. JAX 0.12 keeps them as a tree of its inputs."""
    if "ft_in" not in how:
        return how["num_consts"], how["num_carry"]
    constants, carries, _ = map(list, how["ft_in"].update(list(range(inputs))).unpack())
    return len(constants), len(carries)


def _scan(equation: Any, inputs: Sequence[Value]) -> list[Value]:
    """The same loop, which also gives out the factors of each step."""
    how = equation.params
    _require(_has_only(equation, _OF_A_SCAN) and how["length"])
    constants, carries = _counts(how, len(inputs))
    fixed, rest = inputs[:constants], inputs[constants:]
    start, xs = rest[:carries], rest[carries:]

    def factors(at: int, note: Sum | None) -> tuple[Product, ...] | None:
        if note is None or note.rest is not None:
            return None
        if at < len(start):
            return note.products if note.carry == at else None
        fills = all(product.starts is None for product in note.products)
        return note.products if note.carry is None and fills else None

    def step(carried: list[Any], x: list[Any]) -> tuple[list[Any], Any]:
        marked = [Value(array, Sum(carry=at)) for at, array in enumerate(carried)]
        results = run(how["jaxpr"], [*(Value(v.array) for v in fixed), *marked, *map(Value, x)])
        arrays = [result.array for result in results]
        products = [factors(at, result.note) for at, result in enumerate(results)]
        return arrays[: len(start)], (arrays[len(start) :], products)

    end, (ys, products) = lax.scan(
        step,
        [value.array for value in start],
        [value.array for value in xs],
        length=how["length"],
        reverse=how["reverse"],
    )

    def note(at: int, terms: tuple[Product, ...] | None) -> Sum | None:
        if terms is not None and at < len(start):
            return _added(start[at].terms, Sum(tuple(map(_accumulated, terms))))
        return None if terms is None else Sum(tuple(map(_stacked, terms)))

    return [Value(array, note(at, products[at])) for at, array in enumerate([*end, *ys])]


def _checkpoint(equation: Any, inputs: Sequence[Value]) -> list[Value]:
    """The barrier keeps XLA from sharing the forward pass, which the user asked to repeat."""
    _require(_has_only(equation, "jaxpr prevent_cse differentiated policy"))
    if equation.params["differentiated"] and equation.params["prevent_cse"]:
        arrays = lax.optimization_barrier([value.array for value in inputs])
        inputs = [Value(array, value.note) for array, value in zip(arrays, inputs, strict=True)]
    return run(equation.params["jaxpr"], inputs)


def _call(equation: Any, inputs: Sequence[Value]) -> list[Value]:
    return run(equation.params.get("jaxpr") or equation.params["call_jaxpr"], inputs)


_OF_A_SCAN = "jaxpr length reverse num_consts num_carry ft_in ft_out unroll linear _split_transpose"
_NESTED = {
    "scan": _scan,
    **dict.fromkeys(["checkpoint", "remat2"], _checkpoint),
    **dict.fromkeys(["jit", "closed_call"], _call),
}


def _results(equation: Any, inputs: Sequence[Value]) -> list[Value]:
    # A second try would repeat any effect, such as a print.
    if equation.primitive.name in _NESTED and not equation.effects:
        with contextlib.suppress(Exception), equation.ctx.manager:
            return _NESTED[equation.primitive.name](equation, inputs)
    arrays = _bind(equation, *(value.array for value in inputs))
    if equation.primitive.multiple_results:
        return [Value(array) for array in arrays]
    return [Value(arrays, _note(equation, inputs))]


def run(program: Any, inputs: Sequence[Value]) -> list[Value]:
    jaxpr = getattr(program, "jaxpr", program)
    constants = map(Value, getattr(program, "consts", ()))
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variables: Sequence[Any]) -> list[Value]:
        return [Value(v.val) if hasattr(v, "val") else known[v] for v in variables]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _results(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)
