"""The test of one model against another on a calibration set, for `compare` and `shrink`."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jlrp._core import checks
from jlrp._core.conversion import as_numpy
from jlrp.bounds._intervals import binomial_interval, binomial_limit
from jlrp.bounds._numerics import first_integer, round_up, success
from jlrp.bounds._paired import paired_limit, paired_passes, rough_interval
from jlrp.measure._certify import CertificationError
from jlrp.network._decisions import Rule
from jlrp.network._shrink.examples import Examples

Predict = Callable[[Examples], np.ndarray]  # a model's outputs for a batch
_MOST_ROWS = 2**20  # that a message suggests
_REASSURING = 0.5  # a rate from here up misleads nobody, even if a constant would meet it too
_OTHER_RULES = "for probabilities or sets of labels give threshold, and for regression give eps"


class NotCertified(CertificationError):
    """`shrink` could certify no network with fewer inputs, or a test would have said nothing."""


class PairedCounts(NamedTuple):
    """Of the calibration rows, those that a change made worse, and those that it made better."""

    worse: int
    better: int
    rows: int

    @classmethod
    def of(cls, losses: np.ndarray) -> Self:
        return cls(int(np.sum(losses > 0)), int(np.sum(losses < 0)), len(losses))

    @property
    def share(self) -> float:
        return (self.worse - self.better) / self.rows

    def scaled(self, rows: int) -> "PairedCounts":
        ratio = rows / self.rows
        return PairedCounts(round(ratio * self.worse), round(ratio * self.better), rows)


class Risk(NamedTuple):
    """What is to be bounded, and the chance that the bound may fail."""

    delta: float
    rule: Rule
    is_accuracy: bool

    @classmethod
    def checked(cls, delta: float, eps: float | None, threshold: float | None, y: Any) -> Self:
        rule = Rule.checked(eps, threshold)
        if eps is not None and y is not None:
            raise ValueError(
                "give eps to bound changes of the outputs, or y for accuracy, not both"
            )
        return cls(checks.number("delta", delta, 0, 1), rule, y is not None)

    def passes(self, counts: PairedCounts, rate: float) -> bool:
        if self.is_accuracy:
            return paired_passes(*counts, rate, self.delta)
        return binomial_limit(counts.worse, counts.rows, self.delta) <= rate

    def limit(self, counts: PairedCounts) -> float:
        """An upper confidence limit."""
        if self.is_accuracy:
            return paired_limit(*counts, self.delta)
        return binomial_limit(counts.worse, counts.rows, self.delta)

    def limit_is_within(self, counts: PairedCounts, bound: float) -> bool:
        return counts.share <= bound and self.limit(counts) <= bound

    def surely_exceeds(self, counts: PairedCounts, rate: float) -> bool:
        if self.is_accuracy:
            return rough_interval(*counts, self.delta)[0] > rate
        return binomial_interval(counts.worse, counts.rows, self.delta)[0] > rate

    def rows_needed(self, counts: PairedCounts, rate: float) -> str:
        """The end of a sentence about the rows that would prove the rate, were they like these."""
        count = first_integer(lambda rows: self.passes(counts.scaled(rows), rate), 1, _MOST_ROWS, 2)
        return f"{count:,} calibration rows" if count else f"over {_MOST_ROWS:,} calibration rows"


def claim(what: str, bound: float, delta: float) -> str:
    """The guarantee in words, from the middle of its first sentence on."""
    return (
        f"{what} is at most {round_up(float(f'{100 * bound:.12g}'), 4):g}%.\n"
        f"That is proved with probability {success(delta)}, if new points are drawn as the "
        "calibration rows were."
    )


def checked_labels(y: Any, count: int) -> np.ndarray | None:
    labels = None if y is None else as_numpy(y, "y")
    if labels is not None and labels.shape[:1] != (count,):
        raise ValueError(f"y must have a label for each of the {count:,} rows of X")
    return labels


class Evaluator:
    """It knows a model only by calling it, on the same batches as the original."""

    def __init__(
        self,
        original: Predict,
        batches: Sequence[Examples],
        rule: Rule,
        y: np.ndarray | None = None,
        name: str = "X",
    ) -> None:
        self.rule = rule
        self.batches = batches
        decisions = []
        least = np.inf
        self._is_whole = rule == Rule()
        for outputs in map(original, batches):
            decisions.append(rule.decide(outputs))
            values = outputs.astype(float)
            least = min(least, values.min())
            is_float = outputs.dtype.kind not in "biu"
            self._is_whole &= is_float and np.array_equal(values, values.round())
        self._sample = outputs[:1]
        self._before = np.concatenate(decisions)
        self._is_never_negative = rule.goes_by_sign(outputs) and least >= 0
        picks = np.concatenate([batch.picks for batch in batches])
        if len(bad := picks[np.isnan(self._before).any(axis=1)]):
            raise ValueError(
                f"the network's outputs hold NaN or an infinite value at row {bad.min()} of "
                f"{name} (counting from 0)"
            )
        self._truth = None if y is None else rule.right_decisions(y[picks], outputs)

    @property
    def what(self) -> str:
        if self._truth is not None:
            return "the loss of accuracy on new points"
        return f"the share of new points {self.rule.in_words(self._sample)}"

    def _decisions(self, other: Predict) -> Iterator[np.ndarray]:
        def kind(outputs: np.ndarray) -> tuple[int, bool, bool]:
            is_class = self.rule == Rule() and outputs.dtype.kind in "biu"
            return outputs[0].size, is_class, self.rule.goes_by_sign(outputs)

        for outputs in map(other, self.batches):
            decisions = self.rule.decide(outputs)
            if kind(outputs) != kind(self._sample) or decisions.shape[1] != self._before.shape[1]:
                raise ValueError(
                    "the two models must give outputs of one kind, but for one example they give "
                    f"{self._sample.dtype} of shape {self._sample.shape[1:]} and "
                    f"{outputs.dtype} of shape {outputs.shape[1:]}"
                )
            yield decisions

    def _losses_of(self, after: np.ndarray) -> np.ndarray:
        if self._truth is None:
            return self.rule.differ(self._before, after).astype(int)
        was_wrong = self.rule.differ(self._truth, self._before)
        is_wrong = self.rule.differ(self._truth, after)
        return is_wrong.astype(int) - was_wrong

    def losses(self, other: Predict) -> np.ndarray:
        """For each row: 1 if it changes or becomes wrong, and −1 if it becomes right."""
        return self._losses_of(np.concatenate(list(self._decisions(other))))

    def check_not_labels(self) -> None:
        if self._is_whole:
            raise ValueError(
                "the first model's outputs are all whole numbers, but as floats they would be "
                "taken for logits. If they are classes, give call=lambda model, X: "
                f"model(X).astype(int); {_OTHER_RULES}"
            )

    def check_signs(self) -> None:
        if self._is_never_negative:
            raise NotCertified(
                "the network's one output is never below 0, so its sign is not its class; "
                + _OTHER_RULES
            )

    def check_not_empty(self, passes: Callable[[PairedCounts], bool], rate: float) -> None:
        """Refuse a test that the best constant prediction would pass too."""
        if rate >= _REASSURING:
            return
        constants = self.rule.constants(self._before)
        if self._truth is not None:
            constants = self.rule.constants(self._truth) + constants
        for constant in constants:
            counts = PairedCounts.of(self._losses_of(constant[None, :]))
            if passes(counts):
                raise NotCertified(
                    f"a rate of {rate:.3g} would say nothing, since a constant prediction would "
                    f"pass that test too: {self._why_empty(counts)}"
                )

    def _why_empty(self, constant: PairedCounts) -> str:
        if self._truth is not None:
            accuracy = 1 - self.rule.differ(self._truth, self._before).mean()
            return (
                f"it is right at {accuracy - constant.share:.1%} of the rows, and the network at "
                f"{accuracy:.1%}. Check that the classes of y count from 0. Otherwise it takes a "
                "lower rate, rows with more even classes, or a test without y"
            )
        if self.rule.eps is not None:
            return (
                f"the outputs are within eps of one point at {1 - constant.share:.1%} of the rows. "
                "It takes a smaller eps, or a lower rate"
            )
        return (
            f"the network makes the same prediction at {1 - constant.share:.1%} of the rows. It "
            f"takes a lower rate, or rows with more even classes; or {_OTHER_RULES}"
        )
