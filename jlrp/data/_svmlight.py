"""The svmlight format: a label, then index:value pairs, on each line."""

import array
import math
import re

import numpy as np
import scipy.sparse

from jlrp.base import checks
from jlrp.data._dataset import Dataset, ReadOptions
from jlrp.projections import MAX_SIZE

LINE = re.compile(r"\s*[-+]?[\d.]+(e[-+]?\d+)?(\s+qid:\d+)?(\s+\d+:[^\s:,;]+)+\s*(#.*)?", re.I)


def _finite(text: str) -> float:
    if "_" in text or not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def _base(name: str, columns: np.ndarray, options: ReadOptions) -> int:
    lowest, highest = columns.min(initial=1), columns.max(initial=0)
    if options.index_base is not None:
        if lowest < options.index_base:
            raise ValueError(f"{name} uses index 0, so --index-base cannot be 1")
        return options.index_base
    # With the width given, a wrong guess would shift every feature and nothing would fail.
    if lowest > 0 and options.features is not None and highest < options.features:
        raise ValueError(
            f"{name} uses neither index 0 nor index {options.features}, so it may count columns "
            "from 0 or from 1; say which with --index-base"
        )
    return int(lowest > 0)


def read_svmlight(name: str, lines: list[str], options: ReadOptions) -> Dataset:
    labels, starts, indices, values = [], [0], array.array("q"), array.array("d")
    for number, line in enumerate(lines, 1):
        fields = [field for field in line.partition("#")[0].split() if not field.startswith("qid:")]
        for at, field in enumerate(fields):
            try:
                if at == 0:
                    labels.append(_finite(field))
                    continue
                index, value = field.split(":")
                if not index.isdecimal() or int(index) > MAX_SIZE:
                    raise ValueError(index)
                indices.append(int(index))
                values.append(_finite(value))
            except ValueError:
                expected = f"index:value with an index up to {MAX_SIZE:,}" if at else "a label"
                raise ValueError(
                    f"{name}, row {number}, column {at + 1}: expected {expected}, got {field!r}"
                ) from None
        if len(set(indices[starts[-1] :])) < len(indices) - starts[-1]:
            raise ValueError(f"{name}, row {number}: an index occurs twice")
        if fields:
            starts.append(len(indices))
    if not indices:
        raise ValueError(f"{name} holds no index:value pairs")
    columns = np.array(indices)
    base = _base(name, columns, options)
    used = int(columns.max()) + 1 - base
    d = used if options.features is None else checks.size("features", options.features, used)
    X = scipy.sparse.csr_array((np.array(values), columns - base, starts), shape=(len(labels), d))
    return Dataset(name, X, np.array(labels), (f"svmlight, with columns counted from {base}",))
