"""Testing a small network against the original, on the checking rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from flax import nnx
from jax.typing import ArrayLike

from jlrp.bounds._intervals import binomial_limit
from jlrp.bounds._numerics import first_integer
from jlrp.bounds._paired import paired_passes
from jlrp.measure._certify import CertificationError
from jlrp.network._decisions import Rule
from jlrp.network._shrink.examples import Examples
from jlrp.network._shrink.sites import Site

_MOST_ROWS = 2**20  # that a message suggests
_RATES = 100  # at which a loss of accuracy is tested, for its limit
_RARE = 0.1  # no larger share of predictions is too small to test, whatever the rate


class NotCertified(CertificationError):
    """`shrink` could certify no network with fewer inputs."""


class Tally(NamedTuple):
    """Of the checking rows, those that a change made worse, and those that it made better."""

    worse: int
    better: int
    rows: int

    @property
    def share(self) -> float:
        return (self.worse - self.better) / self.rows

    def scaled(self, rows: int) -> "Tally":
        ratio = rows / self.rows
        return Tally(round(ratio * self.worse), round(ratio * self.better), rows)


class Goal(NamedTuple):
    """What is to be proved."""

    rate: float
    delta: float
    rule: Rule
    is_accuracy: bool

    @property
    def what(self) -> str:
        if self.is_accuracy:
            return "the loss of accuracy on new points"
        return f"the share of new points {self.rule}"

    def passes(self, tally: Tally) -> bool:
        if self.is_accuracy:
            return paired_passes(*tally, self.rate, self.delta)
        return binomial_limit(tally.worse, tally.rows, self.delta) <= self.rate

    def limit(self, tally: Tally) -> float:
        """An upper confidence limit, for a tally that passes."""
        if not self.is_accuracy:
            return binomial_limit(tally.worse, tally.rows, self.delta)
        # Lower rates are tested in a fixed order too, so no monotonicity is assumed.
        steps = _RATES
        while steps > 1 and self._replace(rate=self.rate * (steps - 1) / _RATES).passes(tally):
            steps -= 1
        return self.rate if steps == _RATES else self.rate * steps / _RATES

    def rows_needed(self, tally: Tally) -> str:
        """The end of a sentence about the rows that would prove the rate, were they like these."""
        count = first_integer(lambda rows: self.passes(tally.scaled(rows)), 1, _MOST_ROWS, 2)
        return f"{count:,} checking rows" if count else f"over {_MOST_ROWS:,} checking rows"


class Judge:
    """It knows a network only by calling it, just as it calls the original."""

    def __init__(
        self, site: Site, checking: Examples, rule: Rule, y: ArrayLike | None, name: str
    ) -> None:
        self.site = site
        self.rule = rule
        self.batches = list(checking.batches(site.batch_size(checking)))
        decisions = []
        least = np.inf
        for outputs in self._outputs(site.model):
            decisions.append(rule.decide(outputs))
            least = min(least, outputs.astype(float).min())
        self.before = np.concatenate(decisions)
        self.is_never_negative = rule.goes_by_sign(outputs) and least >= 0
        if len(bad := checking.picks[np.isnan(self.before).any(axis=1)]):
            raise ValueError(
                f"the network's outputs hold NaN or an infinite value at row {bad.min()} of "
                f"{name} (counting from 0)"
            )
        labels = None if y is None else np.asarray(y)[checking.picks]
        self.truth = None if labels is None else rule.right_decisions(labels, outputs)

    def _outputs(self, model: Any) -> Iterator[np.ndarray]:
        # A clone keeps any state that a call moves out of the network itself.
        return (self.site.outputs(nnx.clone(model), batch) for batch in self.batches)

    def losses(self, model: Any) -> np.ndarray:
        """For each checking row: 1 if it changes or becomes wrong, and −1 if it becomes right."""
        after = np.concatenate([self.rule.decide(outputs) for outputs in self._outputs(model)])
        if self.truth is None:
            return self.rule.differ(self.before, after).astype(int)
        was_wrong, is_wrong = (self.rule.differ(self.truth, own) for own in (self.before, after))
        return is_wrong.astype(int) - was_wrong

    def check_meaningful(self, rate: float) -> None:
        """Refuse a test that a network which ignores its input would pass."""
        advice = "for probabilities or sets of labels give threshold, and for regression give eps"
        if self.is_never_negative:
            raise NotCertified(
                "the network's one output is never below 0, so a bound on changes of its sign "
                f"would say nothing; {advice}"
            )
        if self.truth is not None or self.rule.eps is not None:
            return
        commonest = np.unique(self.before, axis=0, return_counts=True)[1].max() / len(self.before)
        if 1 - commonest <= min(rate, _RARE):
            raise NotCertified(
                f"the network makes the same prediction at {commonest:.1%} of the rows, so a "
                f"rate of {rate:g} would say nothing. Ask for a lower one; or {advice}"
            )


def tally_of(losses: np.ndarray) -> Tally:
    return Tally(int(np.sum(losses > 0)), int(np.sum(losses < 0)), len(losses))
