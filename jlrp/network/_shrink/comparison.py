"""Testing any model against any other, on rows that had no part in either."""

import dataclasses
import functools
from typing import Any

import numpy as np
from flax import nnx
from jax.typing import ArrayLike

from jlrp._core import checks
from jlrp._core.conversion import as_points
from jlrp.bounds._intervals import Rate, clopper_pearson
from jlrp.network._base import Network, in_eval_mode
from jlrp.network._compression import ProjectedNet
from jlrp.network._decisions import Rule
from jlrp.network._shrink.assumptions import check_row_by_row
from jlrp.network._shrink.calls import Call, Caller, batch_size
from jlrp.network._shrink.evaluation import Evaluator, PairedCounts, Risk, checked_labels, claim
from jlrp.network._shrink.examples import Examples
from jlrp.network._surgery import left_as_it_was


@dataclasses.dataclass(frozen=True)
class Comparison:
    """What `compare` found. Print it for the guarantee in words.

    Attributes:
        bound: The proved upper limit on the rate.
        measured: The rate on the rows that were given. This is a measurement.
        rows: The number of those rows.
        delta: The probability that the bound is wrong.
        what: What the rate is of, in words.
    """

    bound: float
    measured: float
    rows: int
    delta: float
    what: str

    def __str__(self) -> str:
        return (
            f"With the second model in place of the first, "
            f"{claim(self.what, self.bound, self.delta)}\n"
            f"On those {self.rows:,} rows it was measured as {100 * self.measured:.3g}%."
        )


def _batches(caller: Caller, models: tuple[Any, Any], X: Any) -> list[Examples]:
    if not all(map(callable, models)) and caller.is_plain:
        kinds = " and ".join(type(model).__name__ for model in models)
        raise ValueError(f"the models must be callable, or else give call=; got {kinds}")
    are_ours = [isinstance(model, Network | ProjectedNet) for model in models]
    given = as_points(X) if any(are_ours) and caller.is_plain else X
    examples = Examples.of(given, "X", keeps_sparse=all(are_ours))
    width = caller.outputs(models[0], examples[:2])[0].size
    return list(examples.batches(batch_size(examples, width)))


def compare(
    model: Any,
    other: Any,
    X: Any,
    delta: float = 0.05,
    call: Call | None = None,
    eps: float | None = None,
    threshold: float | None = None,
    y: ArrayLike | None = None,
) -> Comparison:
    """A proved limit on the share of new points at which two models predict differently.

    This is the test inside `shrink`. It knows the models only by calling them, so they may be of
    any library, and `other` may be quantised, fine-tuned or shrunk in several layers. The limit
    holds with probability 1 − delta if the examples of X are an independent sample of the points to
    come, and had no part in making or choosing either model. That cannot be checked here.

    Args:
        model: Any callable that gives an array of numbers, with any logits along its last axis. It
            is called as it is, so put it in evaluation mode first.
        other: The callable that is to stand in for it.
        X: The calibration set, in the form that the models take: an array with one example along
            its first axis, a dict or tuple of such arrays, a DataFrame or a sparse matrix.
        delta: The probability that the limit is wrong. Defaults to 0.05.
        call: A function `call(model, X)` that gives the outputs of either, as one array with a row
            for each example. By default it is `model(X)`.
        eps: If it is given, a prediction changes when some output moves by more than this. By
            default it changes when its class does, as for `shrink`.
        threshold: If it is given, a prediction changes when some output crosses this.
        y: The classes of the examples, to bound the accuracy that `other` loses instead. That limit
            is never below 0.

    Returns:
        A `Comparison`, with the proved `bound`, the `measured` rate and the number of `rows`.

    Raises:
        NotCertified: If the bound is below a half, but a constant prediction would get it too.
        ValueError: If an argument is invalid, the outputs are classes that are kept as floats, or a
            model's output for an example depends on chance or on the other examples.

    Examples:
        >>> X = np.random.default_rng(0).standard_normal((2000, 3))
        >>> found = compare(lambda x: x, lambda x: x.round(1), X)
        >>> found.measured, round(found.bound, 3)
        (0.022, 0.028)
    """
    risk = Risk.checked(delta, eps, threshold, y)
    caller = Caller(call)
    original, changed = (functools.partial(caller.outputs, either) for either in (model, other))
    with left_as_it_was(model), left_as_it_was(other):
        batches = _batches(caller, (model, other), X)
        labels = checked_labels(y, sum(map(len, batches)))
        evaluator = Evaluator(original, batches, risk.rule, labels)
        evaluator.check_not_labels()
        check_row_by_row(original, batches, risk.rule, "the first model's")
        counts = PairedCounts.of(evaluator.losses(changed))
        check_row_by_row(changed, batches, risk.rule, "the second model's")
    evaluator.check_signs()
    bound = risk.limit(counts)
    evaluator.check_not_empty(lambda constant: risk.limit_is_within(constant, bound), bound)
    return Comparison(bound, counts.share, counts.rows, risk.delta, evaluator.what)


def point_failure_rate(
    net: Any, compressed: Any, X: Any, eps: float, *, confidence: float = 0.95
) -> Rate:
    """The measured share of points at which some output of the two networks differs by over eps.

    The interval covers the rate on new points if the rows of X are an independent sample that
    played no part in choosing or fitting `compressed`.

    Args:
        net: A network. An NNX module is used in evaluation mode.
        compressed: The one to compare it with, such as `compress` gives.
        X: The points, as for `compare`.
        eps: The change allowed in an output.
        confidence: The probability that the interval covers the true rate. Defaults to 0.95.

    Returns:
        A `Rate`, with the measured share and its interval.

    Raises:
        ValueError: If X does not fit the network, or a number is out of range.

    Examples:
        >>> import jax, jlrp
        >>> from flax import nnx
        >>> net = jlrp.network.SigmoidNet(20, 8, rngs=nnx.Rngs(0))
        >>> X = jax.random.normal(jax.random.key(1), (50, 20))
        >>> small = jlrp.network.compress(net, jlrp.draw(jax.random.key(0), "srht", d=20, k=32))
        >>> int(jlrp.network.point_failure_rate(net, small, X, 0.01).failures)
        0
    """
    rule = Rule(checks.number("eps", eps, 0))
    caller = Caller(None)
    if isinstance(net, Network):
        net._check_stands_for_model(as_points(X, net.d))
    before, after = (in_eval_mode(m) if isinstance(m, nnx.Module) else m for m in (net, compressed))

    def moved(batch: Examples) -> np.ndarray:
        return rule.changed(caller.outputs(before, batch), caller.outputs(after, batch))

    moves = np.concatenate([moved(batch) for batch in _batches(caller, (before, after), X)])
    return clopper_pearson(np.sum(moves), len(moves), confidence=confidence)
