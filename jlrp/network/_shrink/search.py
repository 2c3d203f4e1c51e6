"""The smallest network that held-out rows can certify. docs/proofs.md has the proof."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.typing import ArrayLike

from jlrp._backend.meshes import off_mesh
from jlrp._core import checks, terminal
from jlrp._core.rows import fingerprint, on_host, to_rows
from jlrp._core.types import HostMatrix, Points
from jlrp._engine.plan import Plan
from jlrp.bounds._intervals import betting_limit, binomial_limit
from jlrp.bounds._numerics import first_integer, round_up, success
from jlrp.network._base import Network, in_eval_mode
from jlrp.network._compression import ProjectedNet, check_refittable, outputs_of
from jlrp.network._decisions import changed, classes, is_right, label_classes
from jlrp.network._shrink.refits import Refit, largest_exact, refits, row_blocks
from jlrp.network._training import Training, fit, training_of
from jlrp.projections._base import Family
from jlrp.projections._families import draw_from_spec
from jlrp.projections._keys import host_generator

FITS = ("least_squares", "distil")
_LARGEST_MAP = 2**29  # bytes, among the ks that are tried by default
_MOST_ROWS = 2**20  # that a message suggests


class NotCertified(ValueError):
    """`shrink` could certify no network with fewer inputs."""


@dataclasses.dataclass(frozen=True)
class Shrunk:
    """What `shrink` found. Print it for the guarantee in words.

    Attributes:
        net: The small network. It takes the original d inputs.
        k: The number of inputs that are left behind its projection.
        bound: The proved upper bound on its rate. That is the `rate` that was asked for, unless
            every k passed. A confidence limit from the rows that also chose k would prove nothing.
        measured: Its rate on the checking rows. This is a measurement, and tends to be low.
        delta: The probability that the bound is wrong.
        rows: The number of checking rows.
        what: What the rate is of, in words.
    """

    net: ProjectedNet = dataclasses.field(repr=False)
    k: int
    bound: float
    measured: float
    delta: float
    rows: int
    what: str

    def __str__(self) -> str:
        return guarantee(self.k, self.net.S.d, self.what, self.bound, self.delta)


def guarantee(k: int, d: int, what: str, bound: float, delta: float) -> str:
    return (
        f"With k = {k:,} inputs in place of {d:,}, {what} is at most "
        f"{round_up(float(f'{100 * bound:.12g}'), 4):g}%.\n"
        f"That is proved with probability {success(delta)}, if new points are drawn as the "
        "checking rows were."
    )


def what_changes(eps: float | None) -> str:
    change = "whose class changes" if eps is None else f"whose output moves by over {eps:g}"
    return f"the share of new points {change}"


class _Test(NamedTuple):
    what: str
    losses: Callable[[np.ndarray], np.ndarray]  # of each checking row, from a candidate's outputs
    limit: Callable[[np.ndarray], float]  # on the mean of such losses


class _Candidate(NamedTuple):
    outputs: np.ndarray  # at the checking rows
    build: Callable[[], ProjectedNet]


def _test(
    before: np.ndarray, y: np.ndarray | None, eps: float | None, rate: float, delta: float
) -> _Test:
    if y is None:
        limit = functools.partial(binomial_limit, delta=delta)
        return _Test(what_changes(eps), lambda after: changed(before, after, eps), limit)
    labels = label_classes(y, before)
    was_right = is_right(before, labels).astype(float)
    return _Test(
        "the loss of accuracy on new points",
        lambda after: was_right - is_right(after, labels),
        functools.partial(betting_limit, delta=delta, guess=rate),
    )


def _rows_needed(test: _Test, losses: np.ndarray, rate: float) -> str:
    """The end of a sentence about the rows that would prove the rate, were they like these."""
    count = first_integer(lambda n: test.limit(np.resize(losses, n)) <= rate, 1, _MOST_ROWS, 2)
    return f"{count:,} checking rows" if count else f"over {_MOST_ROWS:,} checking rows"


def _refusal(test: _Test, losses: np.ndarray, k: int, d: int, rate: float) -> NotCertified:
    start = f"no k below d = {d:,} passes: at k = {k:,}, the largest that was tried,"
    if losses.mean() >= rate:
        advice = "no number of rows would do; try another family or fit, or more rows to fit to"
    else:
        advice = f"it would take about {_rows_needed(test, losses, rate)} to prove {rate:g}"
    return NotCertified(
        f"{start} {test.what} is {losses.mean():.3g} on {len(losses):,} rows, and {advice}"
    )


def _ladder(plan: Plan, d: int, rows: int, fit: str) -> Iterator[int]:
    """From d − 1 down, in steps that are longer where a fit is costly."""
    k = d - 1
    while k >= plan.options.get("nonzeros", 1):
        if k <= 64 or plan.spec(d, k).stored_bytes <= _LARGEST_MAP:
            yield k
        steps = 3 if k > largest_exact(rows) else 4 if fit == "distil" else 8  # in an octave
        k = min(k - 1, round(k / 2 ** (1 / steps)))


def _planned(
    family: str | Family, ks: Iterable[int] | None, shape: tuple[int, ...], fit: str
) -> Plan:
    n, d = shape
    checks.size("d, the number of inputs,", d, low=2)
    plan = Plan.checked([d], 1, family, {})
    chosen = _ladder(plan, d, n, fit) if ks is None else checks.grid(ks)
    decreasing = sorted({checks.size("k", k, high=d - 1) for k in chosen}, reverse=True)
    return Plan.checked(decreasing, 1, family, {})


def _rows(X: Points, d: int, name: str) -> HostMatrix:
    found: HostMatrix = on_host(checks.points(X, d, name=name))
    return found.astype(np.promote_types(found.dtype, np.float32), copy=False)


def _divided(
    key: Array, X: HostMatrix, fit_to: HostMatrix | None, y: ArrayLike | None
) -> tuple[HostMatrix, HostMatrix, np.ndarray | None]:
    """The rows to fit to, and the checking rows with their labels."""
    if y is not None and np.shape(y)[:1] != X.shape[:1]:
        raise ValueError(f"y must have a label for each of the {X.shape[0]:,} rows of X")
    # The betting test needs a random order, and a file is often sorted by class.
    order = host_generator(key).permutation(X.shape[0])
    spare, kept = np.split(order, [len(order) // 2 if fit_to is None else 0])
    return (
        X[spare] if fit_to is None else fit_to,
        X[kept],
        None if y is None else np.asarray(y)[kept],
    )


def _check_enough(
    test: _Test, before: np.ndarray, eps: float | None, rate: float, is_halved: bool
) -> None:
    """Refuse a test that no network could pass, or that every network would."""
    checks.finite("the network's outputs", before)
    if test.limit(np.zeros(len(before))) > rate:
        more = ", and as many again to fit to" if is_halved else ""
        raise NotCertified(
            f"{len(before):,} checking rows cannot prove a rate of {rate:g} at this delta; "
            f"it takes at least {_rows_needed(test, np.zeros(1), rate)}{more}"
        )
    if eps is None and before[0].size == 1 and len(np.unique(classes(before))) == 1:
        raise NotCertified(
            "the network's one output has the same sign at every row, so a bound on changes of "
            "class would say nothing; for a probability or a regression, give eps"
        )


def _check_apart(X: HostMatrix, fit_to: HostMatrix | None, plan: Plan) -> None:
    """The plainest ways to void the guarantee. No check could find them all."""
    if plan.traits.fitted_to == fingerprint(X):
        raise ValueError(
            f"{plan.family.name} was fitted to X, so X cannot check it; use other rows"
        )
    if fit_to is not None and fingerprint(fit_to) == fingerprint(X):
        raise ValueError("fit_to must be other rows than X; leave it out to have X split in two")


def _distilled(
    key: Array, small: ProjectedNet, X: HostMatrix, targets: np.ndarray, how: Training
) -> ProjectedNet:
    """The whole network trained to give the targets, unless that only made it worse."""
    trained = fit(key, small, to_rows(X), jnp.asarray(targets), how.for_rows(X))
    before, after = (np.mean((_in_chunks(net, X) - targets) ** 2) for net in (small, trained))
    return trained if after < before else small


def _in_chunks(net: ProjectedNet, X: HostMatrix) -> np.ndarray:
    return np.concatenate([net(block) for block in row_blocks(X, net.S.k)])


def _candidates(
    key: Array,
    net: Network,
    plan: Plan,
    fitting: HostMatrix,
    checking: HostMatrix,
    how: Training | None,
) -> Iterator[_Candidate]:
    """The network of each k in turn. No checking row has any part in making one."""
    w = np.asarray(net._first, np.float32)
    head = outputs_of(net)
    fits = refits(key, plan, w, fitting, checking)

    def built(found: Refit) -> ProjectedNet:
        S = draw_from_spec(key, plan.spec(net.d, found.weights.shape[1]))
        return ProjectedNet(S, net._with(jnp.asarray(found.weights)))

    if how is None:
        for found in fits:
            yield _Candidate(head(found.products), functools.partial(built, found))
        return
    targets = head(fitting @ w.T)
    for found in fits:
        small = _distilled(jax.random.fold_in(key, 2), built(found), fitting, targets, how)
        yield _Candidate(_in_chunks(small, checking), functools.partial(nnx.clone, small))


def _distillation(net: Network, fit: str, training: Mapping[str, Any]) -> Training | None:
    checks.choice("fit", fit, FITS)
    if fit == "least_squares":
        if training:
            raise ValueError(
                f"{next(iter(training))} is no argument of shrink with fit='least_squares'; "
                "give a family's options through jlrp.with_options"
            )
        return None
    # Adam's steps are about as long as its rate, so the rate follows the size of the weights.
    rate = 0.03 * float(np.sqrt(np.mean(np.square(np.asarray(net._first, float))))) or 1e-3
    return training_of({"loss": "squared", "weight_decay": 0, "learning_rate": rate, **training})


@off_mesh
def shrink(
    key: Array,
    net: Network,
    X: Points,
    rate: float = 0.05,
    delta: float = 0.05,
    *,
    family: str | Family = "gaussian",
    fit: str = "least_squares",
    fit_to: Points | None = None,
    eps: float | None = None,
    y: ArrayLike | None = None,
    ks: Iterable[int] | None = None,
    progress: bool = True,
    **training: Any,
) -> Shrunk:
    """The network with the fewest inputs whose predictions can be certified on held-out rows.

    It is proved that, with probability at least 1 − delta, the result changes the prediction on at
    most `rate` of new points. The one assumption is that the rows of X are an independent sample
    of those points, and had no part in training `net`, in fitting a baseline or in `fit_to`. If you
    try several keys or families on the same X and keep the best, divide delta among them.

    A network is fitted for each k, from the largest down. Each is tested on X, and the last that
    passes before any fails is returned.

    Args:
        key: A PRNG key. The map is `draw(key, family, d=d, k=k)`.
        net: A `SigmoidNet` or `DeepNet` with d inputs. It is used in evaluation mode.
        X: The checking rows, of shape (n, d), dense or sparse.
        rate: The largest share of predictions that may change. With `y`, it is the largest loss of
            accuracy. Defaults to 0.05.
        delta: The probability that the guarantee fails. Defaults to 0.05.
        family: The name of a family, or any `Family`, such as a baseline. Defaults to "gaussian".
        fit: "least_squares" refits the first layer alone. "distil" goes on from there, and trains
            the whole small network to give the original's outputs. Defaults to "least_squares".
        fit_to: Rows to fit to, such as the training set. By default a random half of X is taken for
            that, and the other half checks.
        eps: If it is given, a prediction changes when some output moves by more than this. By
            default it changes when its class does: the largest output, or the sign of a single one.
        y: The classes of the rows of X, to bound the loss of accuracy instead.
        ks: The ks to try, each below d. By default they fall from d − 1 in steps of 9% to 26%,
            without any whose map would take over 512 MB.
        progress: Whether to show progress on stderr. Defaults to True.
        **training: Arguments of `train`, such as `steps`, for the fit "distil".

    Returns:
        A `Shrunk`, with the small network `net`, its `k`, and the proved `bound` on the rate.

    Raises:
        NotCertified: If X has too few rows to prove the rate, or no k passes. It is a ValueError,
            whose message says how many rows it would take.
        ValueError: If an argument is invalid, or X is plainly the rows that were fitted to.

    Examples:
        >>> from jlrp.network import SigmoidNet
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((400, 3)) @ rng.standard_normal((3, 20))  # of rank 3
        >>> net = SigmoidNet(20, 8, outputs=4, rngs=nnx.Rngs(0))
        >>> found = shrink(jax.random.key(0), net, X, rate=0.05, progress=False)
        >>> found.k, found.bound
        (3, 0.05)
    """
    checks.key(key)
    check_refittable(net)
    rate = checks.number("rate", rate, 0, 1)
    delta = checks.number("delta", delta, 0, 1)
    eps = None if eps is None else checks.number("eps", eps, 0)
    if eps is not None and y is not None:
        raise ValueError("give eps to bound changes of the outputs, or y for accuracy, not both")
    net = in_eval_mode(net)
    how = _distillation(net, fit, training)
    rows = _rows(X, net.d, "X")
    given = None if fit_to is None else _rows(fit_to, net.d, "fit_to")
    fitting, checking, labels = _divided(key, rows, given, y)
    before = np.asarray(net(checking))
    test = _test(before, labels, eps, rate, delta)
    _check_enough(test, before, eps, rate, is_halved=given is None)
    plan = _planned(family, ks, fitting.shape, fit)
    _check_apart(rows, given, plan)

    passed = None
    with terminal.progress("networks tested", shown=progress) as advance:
        candidates = _candidates(key, net, plan, fitting, checking, how)
        for done, (k, candidate) in enumerate(zip(plan.ks, candidates, strict=True), 1):
            losses = test.losses(candidate.outputs)
            if test.limit(losses) > rate:
                advance(done, done)
                break
            advance(done, len(plan.ks))
            passed = k, candidate, losses
    if passed is None:
        raise _refusal(test, losses, plan.ks[0], net.d, rate)
    k, candidate, losses = passed
    bound = test.limit(losses) if k == plan.ks[-1] else rate
    return Shrunk(candidate.build(), k, bound, float(losses.mean()), delta, len(losses), test.what)
