"""Turning a labelled data set into a learning task."""

import unicodedata
import warnings
from typing import Any, NamedTuple

import numpy as np

from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_points
from jlrp.data._dataset import Dataset

TASKS = ("parity", "classes", "regression")
_MOST_CLASSES = 10_000


class Task(NamedTuple):
    """Training and held-out pairs (X, y), and the `outputs` that a network needs for them.

    Attributes:
        name: "parity", "classes" or "regression".
        train: The training pair (X, y).
        test: The held-out pair (X, y).
        outputs: The number of classes, or None if a single output is enough.
    """

    name: str
    train: tuple[Any, np.ndarray]
    test: tuple[Any, np.ndarray]
    outputs: int | None


def _classes(labels: np.ndarray) -> tuple[np.ndarray, int]:
    names, codes = np.unique(labels, return_inverse=True)
    if not 2 <= len(names) <= _MOST_CLASSES:
        raise ValueError(f"the labels must have 2 to {_MOST_CLASSES:,} classes, got {len(names):,}")
    spellings: dict[str, str] = {}
    for name in map(str, names):
        plain = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        if len(plain) > 1 and spellings.setdefault(plain, name) != name:
            raise ValueError(
                f"the labels {spellings[plain]!r} and {name!r} look like one class; "
                "spell them alike, or more differently"
            )
    return codes.astype(np.int32), len(names)


def _targets(labels: np.ndarray, task: str | None) -> tuple[str, np.ndarray, int | None]:
    numeric = labels.dtype.kind in "biuf"
    if numeric:
        checks.finite("the labels", labels)
    whole = numeric and bool(np.all(labels % 1 == 0))
    if task is None:
        few = len(np.unique(labels)) <= max(2, min(100, len(labels) // 4))
        task = "classes" if not numeric or (whole and few) else "regression"
        if whole and not few:
            warnings.warn(
                f"the labels are {len(np.unique(labels)):,} different whole numbers, and are "
                "taken as targets for regression; give --task classes if they name classes, or "
                "--task regression",
                stacklevel=3,
            )
    checks.choice("task", task, TASKS)
    if not {"parity": whole, "regression": numeric}.get(task, True):
        raise ValueError(f"the task {task} cannot use labels such as {str(labels[0])!r}")
    if task == "regression":
        y = labels.astype(float)
        if not y.std() > 0:
            raise ValueError("the labels are all equal, so there is nothing to learn")
        return task, ((y - y.mean()) / y.std()).astype(np.float32), None
    y, count = _classes(labels % 2 if task == "parity" else labels)
    return task, y, None if count == 2 else count


def divided_rows(n: int, held: int) -> list[np.ndarray]:
    """The rows that `split` holds out, and those that it trains on."""
    return np.split(np.random.RandomState(0).permutation(n), [held])


def split(
    dataset: Dataset, *, task: str | None = None, input_scale: float = 1.0, points: int = 1000
) -> Task:
    """Turn a labelled data set into a learning task, with a fifth of its rows held out.

    The inputs are centred and scaled by the training rows alone. Sparse inputs stay sparse: they
    are scaled but not centred.

    Args:
        dataset: A `Dataset` with labels.
        task: "parity" (odd against even), "classes", or "regression" (with standardised targets).
            By default it follows the labels.
        input_scale: The root mean square norm to give the inputs. Defaults to 1.0.
        points: The most rows to hold out. Defaults to 1000.

    Returns:
        A `Task`.

    Raises:
        ValueError: If there are no labels, or they do not suit the task.

    Examples:
        >>> import jlrp
        >>> split(jlrp.data.synthetic(), task="classes").test[0].shape
        (500, 256)
    """
    if dataset.labels is None:
        raise ValueError(f"{dataset.name} has no labels; give --labels or --label-file")
    checks.within("input_scale", input_scale, 0)
    held = min(checks.size("the number of rows", dataset.n, 5) // 5, checks.size("points", points))
    name, y, outputs = _targets(dataset.labels, task)
    test, train = divided_rows(dataset.n, held)
    X = dataset.rows()
    X = as_points(X).astype(float) if is_sparse(X) else X - X[train].mean(axis=0, dtype=float)
    norm = np.linalg.norm(X[train].data if is_sparse(X) else X[train]) / np.sqrt(len(train))
    if not norm > 0:
        raise ValueError(f"the rows of {dataset.name} are all equal, so there is nothing to learn")
    X = (X * (input_scale / norm)).astype(np.float32)
    return Task(name, (X[train], y[train]), (X[test], y[test]), outputs)
