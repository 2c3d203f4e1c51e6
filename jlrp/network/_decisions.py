"""What a network decides for each row, and whether that has changed or is right."""

from typing import NamedTuple, Self

import numpy as np

from jlrp._core import checks


def _is_single(outputs: np.ndarray) -> bool:
    return outputs.ndim == 1 or outputs.shape[-1] == 1


def _as_output(threshold: float, dtype: np.dtype) -> float:
    """Rounded as NumPy and JAX round it in `outputs > threshold`."""
    with np.errstate(over="ignore"):
        return threshold if dtype.kind in "biu" else float(dtype.type(threshold))


def _densest_middle(ordered: np.ndarray, width: float) -> float:
    """Of the interval of this width that holds the most values."""
    ends = np.searchsorted(ordered, ordered + width, side="right")
    first = np.argmax(ends - np.arange(len(ordered)))
    return (ordered[first] + ordered[ends[first] - 1]) / 2


class Rule(NamedTuple):
    """When a prediction counts as changed. By default, that is when its class changes."""

    eps: float | None = None  # when some output moves by more than this
    threshold: float | None = None  # when some output crosses this

    @classmethod
    def checked(cls, eps: float | None, threshold: float | None) -> Self:
        if eps is not None and threshold is not None:
            raise ValueError("give eps for outputs that move, or threshold, not both")
        return cls(
            None if eps is None else checks.number("eps", eps, 0),
            None if threshold is None else checks.number("threshold", threshold, -np.inf),
        )

    def __str__(self) -> str:
        if self.eps is not None:
            return f"whose output moves by over {self.eps!r}".removesuffix(".0")
        if self.threshold is not None:
            return f"at which an output crosses {self.threshold!r}".removesuffix(".0")
        return "whose class changes"

    def in_words(self, outputs: np.ndarray) -> str:
        """What is tested of such outputs, which may hold many predictions for each example."""
        size = outputs[0].size
        if self != Rule():
            return str(self)
        if outputs.dtype.kind in "biu":
            return str(self) if size == 1 else f"at which any of the {size:,} outputs changes"
        if self.goes_by_sign(outputs):
            which = "whose output" if size == 1 else f"at which any of the {size:,} outputs"
            return f"{which} changes its sign"
        classes = outputs.shape[-1]
        if size == classes:
            return f"whose class (the largest of {classes:,} outputs) changes"
        return (
            f"at which any of {size // classes:,} predictions (each the largest of {classes:,} "
            "outputs along the last axis) changes"
        )

    def constants(self, decisions: np.ndarray) -> list[np.ndarray]:
        """Decisions that agree with as many of these as one decision can, or nearly."""
        if self.eps is None:
            kinds, counts = np.unique(decisions, axis=0, return_counts=True)
            return [kinds[counts.argmax()]]
        ordered = np.sort(decisions, axis=0)
        middles = [_densest_middle(column, 2 * self.eps) for column in ordered.T]
        return [np.array(middles), (ordered[0] + ordered[-1]) / 2]

    def goes_by_sign(self, outputs: np.ndarray) -> bool:
        return self == Rule() and _is_single(outputs) and outputs.dtype.kind not in "biu"

    def decide(self, outputs: np.ndarray) -> np.ndarray:
        """All that matters of each example's outputs, as a row. It is NaN if they say nothing."""
        values = outputs.astype(float)
        if outputs.dtype.kind in "iu" and np.abs(values).max() >= 2**53:
            raise ValueError("outputs that are integers must lie within ±2⁵³; number the classes")
        if self.threshold is not None:
            decisions = values > _as_output(self.threshold, outputs.dtype)
        elif self.goes_by_sign(outputs):
            decisions = values > 0
        elif self.eps is not None or outputs.dtype.kind in "biu":  # integers are classes already
            decisions = values
        else:
            decisions = np.argmax(values, axis=-1)
        # A logit of −∞ only masks its class.
        telling = values if self.eps or _is_single(outputs) else values.max(axis=-1)
        is_finite = np.isfinite(telling).reshape(len(values), -1).all(axis=1, keepdims=True)
        return np.where(is_finite, decisions.reshape(len(values), -1), np.nan)

    def differ(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """For each pair of decisions."""
        return ~np.all(np.abs(after - before) <= (self.eps or 0), axis=1)

    def changed(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """For each pair of outputs."""
        return self.differ(self.decide(before), self.decide(after))

    def right_decisions(self, y: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Labels in the form that `decide` gives, for a network with such outputs."""
        n = len(y)
        count = outputs[0].size
        is_one_each = y.shape in ((n,), (n, 1))
        by_argmax = self.threshold is None and count > 1
        fits = y.shape == (n, count) or (is_one_each and (by_argmax or count == 1))
        shape = (n, *outputs.shape[1:])
        if outputs.ndim > 2:
            raise ValueError(
                f"y is for one prediction of each example, but the outputs have the shape {shape}; "
                "pick one token with call=, or leave y out"
            )
        if not fits:
            raise ValueError(f"y of shape {y.shape} cannot label outputs of shape {shape}")
        labels = y.reshape(n, -1)
        if y.dtype.kind in "biuf":
            if self.threshold is None and outputs.dtype.kind in "iu":
                if labels.shape[1] != count:
                    raise ValueError(
                        f"outputs of {outputs.dtype} are taken to be classes, so y must have their "
                        f"shape {shape}; if they are logits, turn them into floats with call="
                    )
                return labels.astype(float)
            if by_argmax and is_one_each and np.isin(y, range(count)).all():
                return labels.astype(float)
            is_binary = np.isin(y, (0, 1)).all()
            if by_argmax and not is_one_each and is_binary and (labels.sum(axis=1) == 1).all():
                return np.argmax(labels, axis=1)[:, None].astype(float)
            if not by_argmax and (is_binary or np.isin(y, (-1, 1)).all()):
                return (labels > 0).astype(float)
        forms = f"0 to {count - 1}, or one-hot" if by_argmax else "either 0 and 1, or −1 and 1"
        raise ValueError(
            f"y must hold the classes of a network with {count} output(s), as {forms}; "
            "for regression, give eps"
        )
