"""The command line's sweeps of distances and tails, and what its sweeps share."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jlrp import sweep
from jlrp.base import Matrix, checks, is_sparse
from jlrp.bounds import PROOFS, min_eps, round_up
from jlrp.data import Dataset
from jlrp.runs import _folder as folder
from jlrp.runs._config import Config, Data, DistanceSettings, ErrorSettings, TailSettings
from jlrp.runs._driver import Experiment, Known, Started
from jlrp.runs._hosts import Hosts
from jlrp.runs._identity import checksum

Curve = tuple[str, int, str, float]  # family, k, curve, value
_CURVE_POINTS = 24
_SPARSE_TOP = 2**14  # of the default ks: the images of sparse data would outgrow it


def about(name: str, X: Matrix, *labels: np.ndarray) -> Data:
    return Data(name, int(X.shape[0]), int(X.shape[1]), checksum(X, *labels), is_sparse(X))


def grid(settings: ErrorSettings, data: Data, beyond: Sequence[int] = ()) -> tuple[int, ...]:
    """The user's ks, or a ladder up to d and then those of `beyond` that are well above it."""
    d = data.d
    ladder = (10, 25, *(50 * 2**j for j in range(24))) if d > 64 else (1, 2, 4, 8, 16, 32)
    near = [
        k for k in (*(k for k in ladder if k < 0.8 * d), d) if k <= _SPARSE_TOP or not data.sparse
    ]
    near = [k for k in near if k >= (settings.nonzeros or 1)]
    return settings.ks or (*near, *(k for k in beyond if k > 1.5 * d))


def thinned(ks: Sequence[int]) -> list[int]:
    return [ks[at] for at in np.unique(np.linspace(0, len(ks) - 1, _CURVE_POINTS).astype(int))]


def curve_table(curves: Iterable[Curve]) -> pd.DataFrame:
    proved = "best", "second_order", "lipschitz"
    rows = [
        (f, k, name, round_up(value, 9) if name in proved else value)
        for f, k, name, value in curves
    ]
    return pd.DataFrame(rows, columns=folder.CURVE_COLUMNS)


def distances(
    dataset: Dataset, given: DistanceSettings, trials: int, points: int | None
) -> Experiment:
    settings, X = given.tidied(), checks.points(dataset.rows(points), name=dataset.name, least=2)
    data, worst = about(dataset.name, X), sweep.distortion_sweep(X)
    ks = grid(settings, data)

    def curves() -> Iterator[Curve]:
        for family in (family for family in settings.families if family in PROOFS):
            for k in thinned(ks):
                yield (
                    family,
                    k,
                    "best",
                    min_eps(
                        data.n,
                        k,
                        settings.delta,
                        family=family,
                        d=data.d,
                        **settings.options(family),
                    ),
                )

    def measure(family: str, trials: range) -> dict:
        found = worst(settings.key, settings.plan(family, ks, trials))
        return {"worst_distortion": (ks, found.astype(np.float32))}

    def start(out: Path, hosts: Hosts, known: Known) -> Started:
        return Started(measure, lambda: curve_table(curves()))

    return Experiment(Config(settings, data, trials), start)


def tails(dataset: Dataset, given: TailSettings, trials: int) -> Experiment:
    checks.within("eps", given.eps or [0], 0)
    checks.within("r", given.rs, -1, 1, "[]")
    X, cosines = dataset.rows(1000), tuple(sorted({float(r) + 0.0 for r in given.rs}))
    settings = dataclasses.replace(given.tidied(), eps=tuple(sorted(set(given.eps))), rs=cosines)
    ks = settings.ks or tuple(max(4, settings.nonzeros or 1) * 2**j for j in range(7))
    metrics = ["norm_error", *(f"inner_error_r={r!r}" for r in cosines)]

    def measure(family: str, trials: range) -> dict:
        found = sweep.pair_errors(
            settings.key,
            X,
            ks=ks,
            trials=trials,
            rs=[1.0, *cosines],
            family=family,
            **settings.options(family),
        )
        return {
            name: (ks, np.asarray(found, np.float32)[..., at]) for at, name in enumerate(metrics)
        }

    def start(out: Path, hosts: Hosts, known: Known) -> Started:
        return Started(measure, lambda: curve_table([]))

    return Experiment(Config(settings, about(dataset.name, X), trials), start, 2000)
