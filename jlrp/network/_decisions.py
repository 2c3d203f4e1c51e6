"""What a network predicts for each row, and whether that has changed or is right."""

import numpy as np


def classes(outputs: np.ndarray) -> np.ndarray:
    """The largest of several outputs, or whether a single one is above 0."""
    if outputs.ndim == 1 or outputs.shape[-1] == 1:
        return (outputs > 0).astype(int).reshape(len(outputs), -1)
    return np.argmax(outputs, axis=-1).reshape(len(outputs), -1)


def _is_finite(outputs: np.ndarray) -> np.ndarray:
    return np.isfinite(outputs).reshape(len(outputs), -1).all(axis=1)


def changed(before: np.ndarray, after: np.ndarray, eps: float | None) -> np.ndarray:
    """For each row, whether a class changes or, with eps, some output moves by more than that."""
    if eps is None:
        kept = classes(before) == classes(after)
    else:
        kept = np.abs(np.subtract(after, before, dtype=float)).reshape(len(before), -1) <= eps
    return ~(kept.all(axis=1) & _is_finite(after))


def label_classes(y: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Labels in the form that `classes` gives. They may be numbers, ±1, booleans or one-hot."""
    count = outputs[0].size
    is_one_hot = y.shape == outputs.shape and count > 1
    allowed = (0, 1) if is_one_hot else (-1, 0, 1) if count == 1 else range(count)
    if outputs.ndim > 2 or not (is_one_hot or y.shape in ((len(outputs),), (len(outputs), 1))):
        raise ValueError(f"y of shape {y.shape} cannot label outputs of shape {outputs.shape}")
    if not np.isin(y, allowed).all() or (is_one_hot and (y.sum(axis=1) != 1).any()):
        raise ValueError(
            f"y must hold the classes of a network with {count} output(s); for regression, give eps"
        )
    return classes(y) if is_one_hot or count == 1 else y.reshape(-1, 1)


def is_right(outputs: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return (classes(outputs) == labels)[:, 0] & _is_finite(outputs)
