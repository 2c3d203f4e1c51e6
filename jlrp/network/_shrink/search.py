"""The smallest network that held-out rows can certify. docs/proofs.md has the proof."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from flax import nnx
from jax import Array
from jax.typing import ArrayLike

from jlrp._backend.meshes import off_mesh
from jlrp._core import checks, terminal
from jlrp.bounds._numerics import round_up, success
from jlrp.network._decisions import Rule
from jlrp.network._shrink import assumptions
from jlrp.network._shrink.distillation import Distiller, distillation
from jlrp.network._shrink.examples import Examples
from jlrp.network._shrink.judge import Goal, Judge, NotCertified, Tally, tally_of
from jlrp.network._shrink.ladder import checked_ks, ladder, thinned
from jlrp.network._shrink.refits import Refit, Refits
from jlrp.network._shrink.sites import Call, Site, site_of
from jlrp.projections._base import Family
from jlrp.projections._keys import host_generator


@dataclasses.dataclass(frozen=True)
class Shrunk:
    """What `shrink` found. Print it for the guarantee in words.

    Attributes:
        net: The small network, which takes the original inputs. With `layer`, it is a copy of
            your model in which that layer is a `ProjectedLinear`. Or else it is a `ProjectedNet`.
        k: The number of inputs that are left behind its projection.
        bound: The proved upper bound on its rate. That is the `rate` that was asked for, unless
            every k passed. A confidence limit from the rows that also chose k would prove nothing.
        measured: Its rate on the checking rows. This is a measurement, and tends to be low.
        delta: The probability that the bound is wrong.
        rows: The number of checking rows.
        what: What the rate is of, in words.
        d: The number of inputs that the layer had.
        tested: A DataFrame with a row for each network that was tested, from the largest down. It
            gives the `k`, the `measured` rate, and whether it `passed`.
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

    def __str__(self) -> str:
        return guarantee(self.k, self.d or self.net.S.d, self.what, self.bound, self.delta)


def guarantee(k: int, d: int, what: str, bound: float, delta: float) -> str:
    return (
        f"With k = {k:,} inputs in place of {d:,}, {what} is at most "
        f"{round_up(float(f'{100 * bound:.12g}'), 4):g}%.\n"
        f"That is proved with probability {success(delta)}, if new points are drawn as the "
        "checking rows were."
    )


def _divided(key: Array, site: Site, X: Any, fit_to: Any) -> tuple[Examples, Examples]:
    """The examples to fit to, and those that check."""
    examples = site.examples(X, "X")
    if fit_to is None:
        order = host_generator(key).permutation(len(examples))  # a file is often sorted by class
        spare, kept = np.split(order, [len(order) // 2])
        return examples[np.sort(spare)], examples[np.sort(kept)]
    fitting = site.examples(fit_to, "fit_to")
    assumptions.check_not_fitted_to(examples, fitting)
    return fitting, examples


def _check_enough(goal: Goal, rows: int, is_halved: bool) -> None:
    if not goal.passes(Tally(0, 0, rows)):
        more = ", and as many again to fit to" if is_halved else ""
        raise NotCertified(
            f"{rows:,} checking rows cannot prove a rate of {goal.rate:g} at this delta; "
            f"it takes at least {goal.rows_needed(Tally(0, 0, 1))}{more}"
        )


def _refusal(goal: Goal, tally: Tally, k: int, d: int) -> NotCertified:
    if tally.share >= goal.rate:
        advice = "no number of rows would do; try another family or fit, or more rows to fit to"
    else:
        advice = f"it would take about {goal.rows_needed(tally)} to prove {goal.rate:g}"
    return NotCertified(
        f"the first network failed, with k = {k:,} of d = {d:,} inputs, so no smaller one was "
        f"tested: {goal.what} is {tally.share:.3g} on {tally.rows:,} rows, and {advice}"
    )


class _Tested(NamedTuple):
    refit: Refit
    net: nnx.Module
    losses: np.ndarray


class _Search(NamedTuple):
    """No checking row has any part in `refits` or in `build`."""

    goal: Goal
    judge: Judge
    refits: Refits
    build: Callable[[Refit], nnx.Module]

    def _test(self, refit: Refit) -> _Tested:
        net = self.build(refit)
        return _Tested(refit, net, self.judge.losses(net))

    def run(
        self, ks: Sequence[int], advance: terminal.Advance, pads: bool
    ) -> tuple[_Tested, pd.DataFrame]:
        """The last network to pass before one fails, and a table of all that were tested."""
        passed = None
        table = []
        for refit in self.refits.each(ks):
            tested = self._test(refit if pads else self.refits.unpadded(refit))
            tally = tally_of(tested.losses)
            passes = self.goal.passes(tally)
            table.append((refit.k, tally.share, passes))
            advance(len(table), len(ks) if passes else len(table))
            if not passes:
                break
            passed = tested
        if passed is None:
            raise _refusal(self.goal, tally, ks[0], self.judge.site.d)
        if passed.refit.k < passed.refit.S.k:
            final = self._test(self.refits.unpadded(passed.refit))
            if not np.array_equal(final.losses, passed.losses):  # rounding has tipped some row
                return self.run(ks, advance, pads=False)
            passed = final
        return passed, pd.DataFrame(table, columns=["k", "measured", "passed"])


@off_mesh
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
    progress: terminal.Shown = True,
    **training: Any,
) -> Shrunk:
    """Give one layer of a model the fewest inputs at which held-out rows can certify it.

    It is proved that, with probability at least 1 − delta, the result changes the prediction on at
    most `rate` of new points. That assumes that the examples of X are an independent sample of
    those points, and had no part in training `net`, in fitting a baseline or in `fit_to`. If you
    try several keys, layers or families on the same X and keep the best, divide delta among them.

    A network is fitted for each k, from the largest down. Each is called on X just as the model is,
    and the last that passes before any fails is returned.

    Args:
        key: A PRNG key. The map is `draw(key, family, d=d, k=k)`.
        net: Any NNX module, with `layer`. It is called as it is, so call its `eval()` first if it
            needs that. Without `layer`, a `SigmoidNet` or `DeepNet`, whose first layer is meant,
            and which is used in evaluation mode.
        X: The checking rows, in the form that the model takes: an array with one example along its
            first axis, a dict or tuple of such arrays, a DataFrame or a sparse matrix.
        rate: The largest share of predictions that may change. With `y`, it is the largest loss of
            accuracy. Defaults to 0.05.
        delta: The probability that the guarantee fails. Defaults to 0.05.
        layer: The path of an `nnx.Linear` in the model, such as "blocks.2.up".
        call: A function `call(model, X)` that gives the outputs, as one array with a row for each
            example. It can pass `train=False`, or pick the logits. By default it is `model(X)`.
        family: The name of a family, or any `Family`, such as a baseline. Defaults to "gaussian".
        fit: "least_squares" refits that layer's kernel alone. "distil" goes on from there, and
            trains the whole small network to give the original's outputs. Defaults to
            "least_squares".
        fit_to: Examples to fit to, such as the training set. By default a random half of X is taken
            for that, and the other half checks.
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
        progress: Whether to show progress on stderr, or a function to call with the networks
            tested and their total. Defaults to True.
        **training: Arguments of `train`, such as `steps`, for the fit "distil".

    Returns:
        A `Shrunk`, with the small network `net`, its `k`, and the proved `bound` on the rate.

    Raises:
        NotCertified: If X has too few rows to prove the rate, the test would say nothing, or the
            first network fails. It is a ValueError, whose message says what it would take.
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
    rule = Rule.checked(eps, threshold)
    if eps is not None and y is not None:
        raise ValueError("give eps to bound changes of the outputs, or y for accuracy, not both")
    goal = Goal(
        checks.number("rate", rate, 0, 1), checks.number("delta", delta, 0, 1), rule, y is not None
    )
    site = site_of(net, layer, call)
    checks.size("d, the number of inputs,", site.d, low=2)
    how = distillation(site, fit, training)
    chosen = None if ks is None else checked_ks(ks, family, site.d)
    fitting, checking = _divided(key, site, X, fit_to)
    count = len(checking) + len(fitting) * (fit_to is None)
    if y is not None and np.shape(y)[:1] != (count,):
        raise ValueError(f"y must have a label for each of the {count:,} rows of X")
    _check_enough(goal, len(checking), is_halved=fit_to is None)

    judge = Judge(site, checking, rule, y, "X")
    assumptions.check_row_by_row(site, site.model, judge.batches[0], rule.eps, "the model's")
    site.check_original(checking)
    judge.check_meaningful(goal.rate)

    rows = site.fitting_rows(fitting)
    assumptions.check_unseen(site, checking, rows, family)
    refits = Refits(key, family, np.asarray(site.weights, np.float32), rows)
    if chosen is None:
        every = checked_ks([*ladder(site, family, rows.shape[0], fit)], family, site.d)
        chosen = thinned(every, site, refits, fitting, goal, len(checking))
    distil = how and Distiller(jax.random.fold_in(key, 2), site, fitting, how)

    def build(refit: Refit) -> nnx.Module:
        small = site.behind(refit.S, refit.weights)
        return distil(small) if distil else small

    with terminal.progress("networks tested", shown=progress) as advance:
        last, tested = _Search(goal, judge, refits, build).run(chosen, advance, pads=not distil)
    assumptions.check_row_by_row(site, last.net, judge.batches[0], rule.eps, "the small network's")
    tally = tally_of(last.losses)
    bound = goal.limit(tally) if last.refit.k == chosen[-1] else goal.rate
    return Shrunk(
        last.net,
        last.refit.k,
        bound,
        tally.share,
        goal.delta,
        tally.rows,
        goal.what,
        site.d,
        tested,
    )
