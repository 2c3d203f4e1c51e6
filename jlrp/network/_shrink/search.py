"""The smallest network that held-out rows can certify. docs/proofs.md has the proof."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from flax import nnx
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jlrp import baselines
from jlrp._backend.memory import format_bytes
from jlrp._core import checks, terminal
from jlrp._core.types import HostMatrix
from jlrp.network._layer import ProjectedLinear
from jlrp.network._shrink import assumptions
from jlrp.network._shrink.calls import Call
from jlrp.network._shrink.distillation import Distiller, distillation
from jlrp.network._shrink.evaluation import (
    Evaluator,
    NotCertified,
    PairedCounts,
    Risk,
    checked_labels,
    claim,
)
from jlrp.network._shrink.examples import Examples
from jlrp.network._shrink.k_grid import checked_ks, default_ks, thinned
from jlrp.network._shrink.refits import Refit, Refits
from jlrp.network._shrink.sites import Site, checked_param_dtype, site_of
from jlrp.network._shrink.spectra import best_of_each_rank
from jlrp.projections._base import Family
from jlrp.projections._families import FAMILIES
from jlrp.projections._keys import host_generator

# The baselines that `shrink` fits itself, from a layer's weights and its inputs.
_BASELINES: dict[str, Callable[[np.ndarray, HostMatrix], Family]] = {
    "pca": lambda _, rows: baselines.pca(rows),
    "largest": lambda _, rows: baselines.largest(rows),
    "low_rank": best_of_each_rank,
}


@dataclasses.dataclass(frozen=True)
class Shrunk:
    """What `shrink` found. Print it for the guarantee in words.

    Attributes:
        net: The small network, which takes the original inputs. With `layer`, it is a copy of
            your model in which that layer is a `ProjectedLinear`. Or else it is a `ProjectedNet`.
        k: The number of inputs that are left behind its projection.
        bound: The proved upper bound on its rate. That is the `rate` that was asked for, unless
            every k passed. A confidence limit from the rows that also chose k would prove nothing.
        measured: Its rate on the calibration rows. This is a measurement, and tends to be low.
        delta: The probability that the bound is wrong.
        rows: The number of calibration rows.
        what: What the rate is of, in words.
        d: The number of inputs that the layer had.
        tested: A DataFrame with a row for each network that was tested, from the largest down. It
            gives the `k`, the `measured` rate, and whether it `passed`.
        bytes_before: The bytes of the layer's weights.
        bytes_after: Those of the new layer's, with the arrays of its map.
        was_shrunk: Whether the model that was given already had a layer behind a map. The bound is
            against that model, and not against the one that it was made from.
    """

    net: Any = dataclasses.field(repr=False)
    k: int
    bound: float
    measured: float
    delta: float
    rows: int
    what: str
    d: int | None = None
    tested: pd.DataFrame | None = dataclasses.field(default=None, repr=False, compare=False)
    bytes_before: int | None = None
    bytes_after: int | None = None
    was_shrunk: bool = False

    def __str__(self) -> str:
        lines = [guarantee(self.k, self.d or self.net.S.d, self.what, self.bound, self.delta)]
        if self.was_shrunk:
            lines.append(
                "That is against the model that was given, which had been shrunk before. For a "
                "bound against the first model, call compare on fresh rows."
            )
        if self.bytes_before and self.bytes_after:
            before, after = map(format_bytes, (self.bytes_before, self.bytes_after))
            growth = ", so it has grown" * (self.bytes_after > self.bytes_before)
            lines.append(f"The layer took {before}, and takes {after} with its map{growth}.")
        return "\n".join(lines)


def guarantee(k: int, d: int, what: str, bound: float, delta: float) -> str:
    return f"With k = {k:,} inputs in place of {d:,}, {claim(what, bound, delta)}"


def _divided(key: Array, site: Site, X: Any, fit_to: Any) -> tuple[Examples, Examples]:
    """The examples to fit to, and the calibration set."""
    examples = site.examples(X, "X")
    if fit_to is None:
        order = host_generator(key).permutation(len(examples))  # a file is often sorted by class
        spare, kept = np.split(order, [len(order) // 2])
        return examples[np.sort(spare)], examples[np.sort(kept)]
    fitting = site.examples(fit_to, "fit_to")
    assumptions.check_not_fitted_to(examples, fitting)
    return fitting, examples


def _check_enough(risk: Risk, rate: float, rows: int, is_halved: bool) -> None:
    if not risk.passes(PairedCounts(0, 0, rows), rate):
        more = ", and as many again to fit to" if is_halved else ""
        raise NotCertified(
            f"{rows:,} calibration rows cannot prove a rate of {rate:g} at this delta; "
            f"it takes at least {risk.rows_needed(PairedCounts(0, 0, 1), rate)}{more}"
        )


class _Tested(NamedTuple):
    refit: Refit
    net: nnx.Module
    losses: np.ndarray


class _Search(NamedTuple):
    """Fixed-sequence testing. No calibration row has any part in `refits` or in `build`."""

    risk: Risk
    rate: float
    site: Site
    evaluator: Evaluator
    refits: Refits
    build: Callable[[Refit], nnx.Module]

    def _test(self, refit: Refit) -> _Tested:
        net = self.build(refit)
        return _Tested(refit, net, self.evaluator.losses(self.site.predictor(net)))

    def _refusal(self, counts: PairedCounts, k: int) -> NotCertified:
        other_ways = "try another family or fit, or more rows to fit to"
        if self.risk.surely_exceeds(counts, self.rate):
            advice = f"no number of rows would do; {other_ways}"
        elif counts.share >= self.rate:
            advice = f"that is too near {self.rate:g} to tell whether more rows would do; "
            advice += other_ways
        else:
            needed = self.risk.rows_needed(counts, self.rate)
            advice = f"it would take about {needed} to prove {self.rate:g}"
        return NotCertified(
            f"the first network failed, with k = {k:,} of d = {self.site.d:,} inputs, so no "
            f"smaller one was tested: {self.evaluator.what} is {counts.share:.3g} on "
            f"{counts.rows:,} rows, and {advice}"
        )

    def run(
        self, ks: Sequence[int], advance: terminal.Advance, pads: bool
    ) -> tuple[_Tested, pd.DataFrame]:
        """The last network to pass before one fails, and a table of all that were tested."""
        passed = None
        table = []
        for refit in self.refits.each(ks):
            tested = self._test(refit if pads else self.refits.unpadded(refit))
            counts = PairedCounts.of(tested.losses)
            passes = self.risk.passes(counts, self.rate)
            table.append((refit.k, counts.share, passes))
            advance(len(table), len(ks) if passes else len(table))
            if not passes:
                break
            passed = tested
        if passed is None:
            raise self._refusal(counts, ks[0])
        if passed.refit.k < passed.refit.S.k:
            final = self._test(self.refits.unpadded(passed.refit))
            if not np.array_equal(final.losses, passed.losses):  # rounding has tipped some row
                return self.run(ks, advance, pads=False)
            passed = final
        return passed, pd.DataFrame(table, columns=["k", "measured", "passed"])


def shrink(
    key: Array,
    net: nnx.Module,
    X: Any,
    rate: float = 0.05,
    delta: float = 0.05,
    *,
    layer: str | None = None,
    call: Call | None = None,
    family: str | Family = "gaussian",
    fit: str = "least_squares",
    fit_to: Any = None,
    eps: float | None = None,
    threshold: float | None = None,
    y: ArrayLike | None = None,
    ks: Iterable[int] | None = None,
    param_dtype: DTypeLike | None = None,
    progress: terminal.Shown = True,
    **training: Any,
) -> Shrunk:
    """Give one layer of a model the fewest inputs at which held-out rows can certify it.

    It is proved that, with probability at least 1 − delta, the result changes the prediction on at
    most `rate` of new points. That assumes that the examples of X are an independent sample of
    those points, and had no part in training `net`, in fitting a baseline or in `fit_to`. If you
    try several keys, layers or families on the same X and keep the best, divide delta among them.

    A network is fitted for each k, from the largest down. Each is called on X just as the model is,
    and the last that passes before any fails is returned. This is fixed-sequence testing, with the
    test of `compare`. A model on a mesh keeps its sharding; call this where you would call that.

    Args:
        key: A PRNG key. The map is `draw(key, family, d=d, k=k)`.
        net: Any NNX module, with `layer`. It is called as it is, so call its `eval()` first if it
            needs that. Without `layer`, a `SigmoidNet` or `DeepNet`, whose first layer is meant,
            and which is used in evaluation mode.
        X: The calibration set, in the form that the model takes: an array with one example along
            its first axis, a dict or tuple of such arrays, a DataFrame or a sparse matrix.
        rate: The largest share of predictions that may change. With `y`, it is the largest loss of
            accuracy. Defaults to 0.05.
        delta: The probability that the guarantee fails. Defaults to 0.05.
        layer: The path of an `nnx.Linear` in the model, such as "blocks.2.up".
        call: A function `call(model, X)` that gives the outputs, as one array with a row for each
            example. It can pass `train=False`, or pick the logits. By default it is `model(X)`.
        family: The name of a family, or any `Family`. With "pca", "low_rank" or "largest", that
            baseline is fitted here to the fitting rows, which is the safe way. Defaults to
            "gaussian".
        fit: "least_squares" refits that layer's kernel alone. "distil" goes on from there, and
            trains the whole small network to give the original's outputs. Defaults to
            "least_squares".
        fit_to: Examples to fit to, such as the training set. By default a random half of X is taken
            for that, and the other half is the calibration set.
        eps: If it is given, a prediction changes when some output moves by more than this. By
            default it changes when its class does: the largest output, or the sign of a single one.
            Integer outputs are taken to be classes already. If an example has a class for each
            token, a change in any of them counts.
        threshold: If it is given, a prediction changes when some output crosses this, as a
            probability may cross 0.5.
        y: The classes of the examples of X, one for each, to bound the loss of accuracy instead.
        ks: The ks to try, each below d. By default they fall from d − 1 in steps of 9% to 26%,
            or by half while the fitting rows show no danger, without any whose map would take over
            512 MB. A fitted baseline starts at its rank, and with `layer` at no k above 256 that
            would make the layer larger than it was.
        param_dtype: The dtype of the new layer's weights, such as `jnp.bfloat16`. The networks are
            tested in it. By default it is float32.
        progress: Whether to show progress on stderr, or a function to call with the networks
            tested and their total. Defaults to True.
        **training: Arguments of `train`, such as `steps`, for the fit "distil".

    Returns:
        A `Shrunk`, with the small network `net`, its `k`, and the proved `bound` on the rate.

    Raises:
        NotCertified: If X has too few rows to prove the rate, if that is below a half and a
            constant prediction would pass too, or if the first network fails. It is a ValueError,
            which says what it would take.
        ValueError: If an argument is invalid, many rows of X were fitted to, or the model's output
            for an example depends on chance or on the other examples.

    Examples:
        >>> rngs = nnx.Rngs(0)
        >>> model = nnx.Sequential(nnx.Linear(3, 20, rngs=rngs), nnx.Linear(20, 4, rngs=rngs))
        >>> X = np.random.default_rng(0).standard_normal((400, 3))
        >>> found = shrink(jax.random.key(0), model, X, 0.05, layer="layers.1", progress=False)
        >>> found.k, found.bound
        (3, 0.05)
    """
    checks.key(key)
    risk = Risk.checked(delta, eps, threshold, y)
    rate = checks.number("rate", rate, 0, 1)
    dtype = checked_param_dtype(param_dtype)
    site = site_of(net, layer, call)
    checks.size("d, the number of inputs,", site.d, low=2)
    how = distillation(site, fit, training)
    if isinstance(family, str):
        checks.choice("family", family, (*FAMILIES, *_BASELINES))
    fit_baseline = _BASELINES.get(family) if isinstance(family, str) else None
    chosen = None if ks is None else checked_ks(ks, "gaussian" if fit_baseline else family, site.d)
    fitting, calibration = _divided(key, site, X, fit_to)
    labels = checked_labels(y, len(calibration) + len(fitting) * (fit_to is None))
    _check_enough(risk, rate, len(calibration), is_halved=fit_to is None)

    evaluator = Evaluator(site.predictor(site.model), site.batches(calibration), risk.rule, labels)

    def check_row_by_row(model: nnx.Module, whose: str) -> None:
        # One clone takes all these calls, so that state which moves between them is noticed.
        predict = functools.partial(site.caller.outputs, nnx.clone(model))
        assumptions.check_row_by_row(predict, evaluator.batches, risk.rule, whose)

    check_row_by_row(site.model, "the model's")
    site.check_original(calibration)
    evaluator.check_signs()
    evaluator.check_not_empty(lambda counts: risk.passes(counts, rate), rate)

    rows = site.fitting_rows(fitting)
    assumptions.check_unseen(site, calibration, rows, family)
    weights = np.asarray(site.weights, np.float32)
    family = fit_baseline(weights, rows) if fit_baseline else family
    refits = Refits(key, family, weights, rows)
    if chosen is None:
        every = checked_ks([*default_ks(site, family, rows.shape[0], fit)], family, site.d)
        chosen = thinned(every, site, refits, fitting, risk, rate, len(calibration))
    distil = how and Distiller(jax.random.fold_in(key, 2), site, fitting, how)

    def build(refit: Refit) -> nnx.Module:
        small = site.behind(refit.S, refit.weights)
        small = distil(small) if distil else small
        return small if dtype is None else site.narrowed(small, dtype)

    search = _Search(risk, rate, site, evaluator, refits, build)
    with terminal.progress("networks tested", shown=progress) as advance:
        last, tested = search.run(chosen, advance, pads=not distil and dtype is None)
    check_row_by_row(last.net, "the small network's")
    counts = PairedCounts.of(last.losses)
    bound = min(rate, risk.limit(counts)) if last.refit.k == chosen[-1] else rate
    if bound < rate:
        evaluator.check_not_empty(lambda constant: risk.limit_is_within(constant, bound), bound)
    return Shrunk(
        net=last.net,
        k=last.refit.k,
        bound=bound,
        measured=counts.share,
        delta=risk.delta,
        rows=counts.rows,
        what=evaluator.what,
        d=site.d,
        tested=tested,
        bytes_before=site.layer_bytes(site.model),
        bytes_after=site.layer_bytes(last.net),
        was_shrunk=any(isinstance(part, ProjectedLinear) for _, part in nnx.iter_modules(net)),
    )
