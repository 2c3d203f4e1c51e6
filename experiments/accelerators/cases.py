"""The work to compile. Each case is a function of its target, and takes more rows on more chips."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from flax import nnx

import jlrp
from experiments.accelerators.targets import Target
from experiments.transformer import Transformer
from jlrp import codes, neighbors, network, sweep
from jlrp.cli._cases import CASES as CHECKS
from jlrp.cli._cases import D, K
from jlrp.codes._estimates import error_distribution, prepared
from jlrp.measure import _descent, _distortion
from jlrp.measure._pairs import prepare_pairs
from jlrp.neighbors import _coded
from jlrp.network._deep import new_network

KEY = jax.random.key(0)
LADDER = [10, 25, 50, 100, 200, 400, 784]  # the command's, on MNIST
DECADES = [step * 10**power for power in range(3, 8) for step in (3, 10)]


def points(n: int, d: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((n, d), np.float32) / d**0.5


def block(target: Target, each: int = 64) -> int:
    """The command's trials between two saves."""
    return each * len(target.devices)


def rows(target: Target, n: int, d: int) -> jax.ShapeDtypeStruct:
    return target.shaped(jax.ShapeDtypeStruct((n * len(target.devices), d), "f4"), "x")


def drawn(target: Target, family: str, d: int, k: int, **options: object) -> jlrp.Projection:
    return target.shaped(
        jax.eval_shape(partial(jlrp.draw, family=family, d=d, k=k, **options), KEY)
    )


def project(family: str, target: Target, n: int = 8192, d: int = 16_384) -> None:
    target.compile(jlrp.project, drawn(target, family, d, 1024), rows(target, n, d))


def tree(family: str, stored: bool, target: Target) -> None:
    leaves = [rows(target, 1024, 4096), target.shaped(jax.ShapeDtypeStruct((4096,), "f4"))] * 3
    S = drawn(target, family, sum(leaf.size for leaf in leaves), 256, stored=stored)
    if "all-gather" in target.compile(jlrp.project_tree, S, leaves):
        raise ValueError("a leaf is gathered")


def distances(
    family: str, n: int, d: int, ks: list[int], trials: int, target: Target, **how: str
) -> None:
    sweep.distortions(KEY, points(n, d), ks=ks, trials=block(target, trials), family=family, **how)


def errors(family: str, hidden: tuple[int, ...], target: Target) -> None:
    net = new_network(784, hidden, None, "tanh", False, nnx.Rngs(0))
    ks = LADDER + DECADES * (family == "gaussian")
    sweep.network_errors(KEY, net, points(1000, 784), ks=ks, trials=block(target), family=family)


def fits(method: str, target: Target) -> None:
    net = network.SigmoidNet(784, 32, rngs=nnx.Rngs(0))
    X = points(5000, 784)
    train, test = ((part, part[:, 0] > 0) for part in np.split(X, [4000]))
    ks = LADDER[:-1] if len(target.devices) == 1 else LADDER[-2:-1]
    sweep.scores(KEY, net, train, test, ks=ks, trials=block(target), method=method)


def tails(family: str, target: Target) -> None:
    how = {"ks": [4, 8, 16, 32, 64, 128, 256], "rs": [1, 0, 0.8], "family": family}
    sweep.pair_errors(KEY, points(2, 784), trials=block(target, 10_000), **how)


def projected_points(target: Target) -> None:
    def spread(key: jax.Array, Y: jax.Array, data: None) -> jax.Array:
        return jnp.exp(Y @ Y.T).std(axis=0).max()

    sweep.over_images(KEY, spread, points(5000, 784), ks=LADDER, trials=block(target))


def maps(target: Target) -> None:
    def norm(key: jax.Array, S: jlrp.Projection, X: jax.Array) -> jax.Array:
        return jnp.linalg.norm(jlrp.project(S, X))

    sweep.over_maps(
        KEY, norm, points(1000, 784), d=784, ks=[400], trials=block(target), family="srht2"
    )


def wide(target: Target) -> None:
    X = scipy.sparse.random_array((1000, 440_000), density=7e-4, format="csr", dtype="f4", rng=0)
    how = {"ks": [1024, 2048], "trials": block(target, 4), "family": "sparse_jl"}
    sweep.network_errors(KEY, network.SigmoidNet(440_000, 32, rngs=nnx.Rngs(0)), X, **how)
    sweep.distortions(KEY, X, **how)


def svd(n: int, d: int, rank: int, target: Target) -> None:
    A = target.shaped(jax.ShapeDtypeStruct((n, d), "f4"), "x")
    target.compile(partial(jlrp.randomized_svd, rank=rank), target.shaped(KEY), A)


def search(target: Target) -> None:
    build = partial(neighbors.build, KEY, k=256)
    index = target.shaped(jax.eval_shape(build, jax.ShapeDtypeStruct((100_000, 4096), "f4")))
    queries = target.shaped(jax.ShapeDtypeStruct((1000, 4096), "f4"))
    target.compile(partial(neighbors.search, count=10, candidates=100), index, queries)


def coded(bits: int, target: Target) -> None:
    S = drawn(target, "orthogonal", 768, 768)
    X = target.shaped(jax.ShapeDtypeStruct((100_000, 768), "f4"))
    encode = partial(codes.encode, bits=bits)
    target.compile(encode, S, X)
    C = target.shaped(jax.eval_shape(encode, S, X))
    queries = target.shaped(jax.ShapeDtypeStruct((256, 768), "f4"))
    target.compile(lambda C, Q: (codes.interval(C, Q), codes.squared_distances(C, Q)), C, queries)


def gradients(family: str, target: Target) -> None:
    model, tokens = Transformer(512), jnp.zeros(32, jnp.int32)
    params = jax.eval_shape(model.init, KEY, tokens)
    S = jax.eval_shape(partial(jlrp.draw_tree, params=params, k=1024, family=family), KEY)

    def sketch(S: jlrp.Projection, params: object, tokens: jax.Array) -> jax.Array:
        return jlrp.project_grad(S, lambda *given: model.apply(*given)[0])(params, tokens)

    batch = target.shaped(jax.ShapeDtypeStruct((64 * len(target.devices), 32), "i4"), "x")
    target.compile(jax.vmap(sketch, (None, None, 0)), *target.shaped((S, params)), batch)


def recalls(bits: int | None, target: Target) -> None:
    X, Q = np.split(points(51_000, 384), [50_000])
    sweep.recalls(KEY, X, Q, ks=[96, 384], trials=block(target, 4), family="srht2", bits=bits)


def bounds(target: Target) -> None:
    """The closed forms. The exact tails call back to the host."""
    eps = target.shaped(jax.ShapeDtypeStruct((4096,), "f4"))
    target.compile(jax.vmap(jax.value_and_grad(partial(jlrp.bounds.norm_tail, 256))), eps)


def checked(name: str, target: Target) -> None:
    """A case of `jlrp check`."""
    case = CHECKS[name]()
    if case.is_traceable:
        target.compile(case.work, *target.shaped(case.inputs))
    else:
        case.work(*case.inputs)


def checked_draws(target: Target) -> None:
    """What "known matrices" runs on the device."""

    def matrices(key: jax.Array) -> list[jax.Array]:
        return [jlrp.to_matrix(jlrp.draw(key, family, d=D, k=K)) for family in jlrp.FAMILIES]

    target.compile(matrices, target.shaped(KEY))


def checked_scan(target: Target) -> None:
    """What "search, codes" runs on the device, and the scan of a mapped file with no kernel."""
    index, Q = CHECKS["search, codes"]().inputs

    def lower_bounds(S: jlrp.Projection, X: jax.Array, Q: jax.Array) -> jax.Array:
        C = codes.encode(S, X, index.codes.bits)
        numbers = _coded._row_numbers(error_distribution(S, 0.001), C, True)
        return _coded._lower_bounds(C, numbers, *prepared(S, Q))

    target.compile(lower_bounds, *target.shaped((index.projection, index.points, Q)))


def certify(target: Target) -> None:
    """Its random search, and the steps of its fitted ones. Float64 stays on the host."""
    X = points(2000, 784)
    sweep.distortions(KEY, X, ks=range(35, 701, 35), trials=block(target, 24), family="orthogonal")
    pairs = target.shaped(prepare_pairs(X))
    W = jnp.zeros((784, 64))
    eps = jnp.float32(0.3)
    weights = target.shaped(jax.eval_shape(type(pairs).all_weights, pairs))
    target.compile(_distortion.measure_pairs, drawn(target, "gaussian", 784, 128), pairs, weights)
    state = _descent._State(W, _descent._adam(0.0).init(W), W, eps, jnp.int32(0))
    target.compile(
        _descent._round, target.shaped(state), pairs, weights, *target.shaped((eps, eps))
    )


CASES: dict[str, Callable[[Target], None]] = {
    **{f"project {family}": partial(project, family) for family in jlrp.FAMILIES},
    "project sparse_jl, 131,072 rows": partial(project, "sparse_jl", n=131_072, d=4096),
    "project_tree gaussian": partial(tree, "gaussian", False),
    "project_tree countsketch": partial(tree, "countsketch", False),
    "project_grad tensor_sketch": partial(gradients, "tensor_sketch"),
    "project_grad khatri_rao": partial(gradients, "khatri_rao"),
    "distances": partial(distances, "gaussian", 5000, 784, LADDER, 64),
    "distances by law": partial(distances, "gaussian", 5000, 784, LADDER, 64, sampling="law"),
    "distances, 1,000 trials": partial(distances, "gaussian", 2000, 64, [8, 16, 32], 1000),
    "distances fjlt": partial(distances, "fjlt", 2000, 784, LADDER, 64),
    "distances sparse_jl, 40,960 rows": partial(distances, "sparse_jl", 40_960, 784, [64], 24),
    "network": partial(errors, "gaussian", (32,)),
    "network, two layers": partial(errors, "gaussian", (64, 64)),
    "network fjlt": partial(errors, "fjlt", (32,)),
    "fit least_squares": partial(fits, "least_squares"),
    "fit trained": partial(fits, "trained"),
    "tails": partial(tails, "gaussian"),
    "tails srht": partial(tails, "srht"),
    "over_images": projected_points,
    "over_maps": maps,
    "sparse rows": wide,
    "svd, 17,000 rows": partial(svd, 17_000, 20, 5),
    "svd, rank 50": partial(svd, 20_000, 4096, 50),
    "neighbours": search,
    "codes, 1 bit": partial(coded, 1),
    "codes, 5 bits": partial(coded, 5),
    "sweep neighbors, floats": partial(recalls, None),
    "sweep neighbors, 2 bits": partial(recalls, 2),
    "certify": certify,
    "bounds": bounds,
    **{f"check {name}": partial(checked, name) for name in CHECKS},
    # These two have steps on the host between their programs.
    "check known matrices": checked_draws,
    "check search, codes": checked_scan,
}
SHORT = ("project srht2", "project_tree countsketch", "distances, 1,000 trials", "svd, 17,000 rows")
