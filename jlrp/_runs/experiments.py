"""What the three sweeps of the command line measure, and the curves that go beside them."""

import hashlib
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from flax import nnx

from jlrp import _checks, _machine, _storage, data, network, sweep
from jlrp._runs import folder
from jlrp._runs.hosts import Hosts
from jlrp.bounds import min_eps
from jlrp.bounds._dimensions import PROVED, STRICT
from jlrp.bounds._rounding import round_up
from jlrp.measure._pairs import prepare
from jlrp.projections import FAMILIES
from jlrp.sweep._distances import pair_distortions
from jlrp.sweep._network import network_metrics
from jlrp.sweep._report import theory

# (family, trials) ↦ for each metric, its ks and its values of shape (trials, ks)
Measure = Callable[[str, range], dict[str, tuple[Sequence[int], Any]]]
Curve = tuple[str, int, str, float]  # family, k, curve, value
_CURVE_POINTS = 24


class Experiment(NamedTuple):
    config: dict[str, Any]
    block: int  # trials for one CPU device between two saves
    # (folder, hosts, whether there are results already) ↦ the measurement, and the curves
    start: Callable[[Path, Hosts, bool], tuple[Measure, Callable[[], pd.DataFrame]]]


def _config(kind: str, name: str, settings: dict[str, Any], *arrays: np.ndarray) -> dict[str, Any]:
    digest, X = hashlib.sha256(), arrays[0]
    for array in arrays:
        for first in range(0, len(array), 1024):  # equal numbers hash alike in any dtype
            digest.update((array[first : first + 1024].astype("<f8") + 0.0).tobytes())
    about = {"name": name, "n": len(X), "d": X.shape[1], "sha256": digest.hexdigest()}
    return {"sweep": kind, "settings": settings, "data": about}


def _common(ks: Sequence[int] | None, families: Sequence[str], seed: int) -> dict[str, Any]:
    for family in families or [""]:
        _checks.choice("family", family, FAMILIES)
    return {
        "ks": None if ks is None else sorted(set(_checks.grid(ks))),
        "families": list(dict.fromkeys(families)),
        "seed": _checks.size("seed", seed, 0, 2**32 - 1),
    }


def _key(settings: dict[str, Any]) -> jax.Array:
    return jax.random.key(np.uint32(settings["seed"]))


def _grid(settings: dict[str, Any], d: int, beyond: Sequence[int] = ()) -> tuple[int, ...]:
    """The user's ks, or a ladder up to d and then those of `beyond` that are well above it."""
    ladder = (10, 25, *(50 * 2**j for j in range(24))) if d > 64 else (1, 2, 4, 8, 16, 32)
    usual = (*(k for k in ladder if k < 0.8 * d), d, *(k for k in beyond if k > 1.5 * d))
    return tuple(settings["ks"] or usual)


def _thinned(ks: Sequence[int]) -> list[int]:
    return [ks[at] for at in np.unique(np.linspace(0, len(ks) - 1, _CURVE_POINTS).astype(int))]


def _table(curves: Iterator[Curve]) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=network.NotAGuarantee):
        table = pd.DataFrame(curves, columns=folder.CURVE_COLUMNS)
    proved = table["curve"].isin(["best", "second_order", "lipschitz"])
    table.loc[proved, "value"] = [round_up(value, 9) for value in table.loc[proved, "value"]]
    return table


def distances(
    dataset: data.Dataset, *, points: int | None, delta: float, **common: Any
) -> Experiment:
    _checks.within("delta", delta, 0, 1)
    X = _checks.points(dataset.dense(points), name=dataset.name, least=2)
    settings = _common(**common) | {"delta": delta}
    ks = _grid(settings, dataset.d)

    def curves() -> Iterator[Curve]:
        for family in (family for family in settings["families"] if family in PROVED):
            for k in _thinned(ks):
                yield family, k, "best", min_eps(len(X), k, delta, family=family, d=dataset.d)

    def start(out: Path, hosts: Hosts, resumed: bool) -> tuple[Measure, Any]:
        pairs = prepare(X)

        def measure(family: str, trials: range) -> dict[str, Any]:
            worst = pair_distortions(_key(settings), pairs, ks, family, {}, trials=trials)
            return {"worst_distortion": (ks, worst)}

        return measure, lambda: _table(curves())

    return Experiment(_config("distances", dataset.name, settings, X), 8, start)


def tails(
    dataset: data.Dataset, *, eps: Sequence[float], rs: Sequence[float], **common: Any
) -> Experiment:
    _checks.within("eps", eps or [0], 0)
    _checks.within("r", rs, -1, 1, "[]")
    X, cosines = dataset.dense(1000), sorted({float(r) + 0.0 for r in rs})
    settings = _common(**common) | {"eps": sorted(set(eps)), "rs": cosines}
    ks = tuple(settings["ks"] or (4, 8, 16, 32, 64, 128, 256))
    metrics = ["norm_error", *(f"inner_error_r={r!r}" for r in cosines)]

    def measure(family: str, trials: range) -> dict[str, Any]:
        found = sweep.pair_errors(
            _key(settings), X, ks=ks, trials=trials, rs=[1.0, *cosines], family=family
        )
        return {metric: (ks, np.asarray(found)[..., at]) for at, metric in enumerate(metrics)}

    config = _config("tails", dataset.name, settings, X)
    return Experiment(config, 2000, lambda *_: (measure, lambda: _table(iter(()))))


def _network_ks(settings: dict[str, Any], d: int, family: str) -> tuple[int, ...]:
    decades = [step * 10**power for power in range(1, 8) for step in (3, 10)]
    return _grid(settings, d, decades if family == "gaussian" else ())


def _network_curves(net: Any, task: data.Task, settings: dict[str, Any]) -> Iterator[Curve]:
    X, y = task.test
    eps, delta, families = settings["eps"], settings["delta"], settings["families"]
    for family in (family for family in families if family in STRICT):
        for k in _thinned(_network_ks(settings, net.d, family)):
            yield family, k, "best", network.error_bound(net, X, k, delta, family=family)
    ks = _network_ks(settings, net.d, "gaussian" if "gaussian" in families else families[0])
    for method in ("second_order", "lipschitz", "paper"):
        for k in _thinned(ks):
            yield "gaussian", k, method, network.error_bound(net, X, k, delta, method=method)
    for k in _thinned(ks):
        yield "gaussian", k, "predicted", network.predicted_error(net, X, k, delta)
    for method, dim in theory(net, X, eps, delta).items():
        if dim is not None:
            yield "gaussian", dim, f"dim_{method}", eps
    yield "", net.d, "full", float(network.score(net(X), y))
    if small := [k for k in ks if k <= net.d]:
        scores = sweep.pca_scores(net, task.train, task.test, ks=small)
        yield from (("", k, "pca", float(score)) for k, score in zip(small, scores, strict=True))


def _training(settings: dict[str, Any]) -> dict[str, Any]:
    """The same for the full network and those trained behind a map, so that they compare."""
    return {name: settings[name] for name in ("steps", "weight_decay")}


def _trained(out: Path, task: data.Task, settings: dict[str, Any], resumed: bool) -> bytes:
    """The network is saved, because training elsewhere or later may round differently."""
    if resumed and not (out / folder.NETWORK).exists():
        raise ValueError(
            f"{out} has lost its {folder.NETWORK}, so it can be plotted but not resumed"
        )
    if not (out / folder.NETWORK).exists():
        init_key, batch_key = jax.random.split(jax.random.fold_in(_key(settings), 2**32 - 1))
        shape = {name: settings[name] for name in ("hidden", "activation", "bias")}
        X, y = task.train
        net = network.SigmoidNet(X.shape[1], outputs=task.outputs, rngs=nnx.Rngs(init_key), **shape)
        net = network.train(batch_key, net, X, y, **_training(settings))
        _storage.save(out / folder.NETWORK, net)
    return (out / folder.NETWORK).read_bytes()


def network_sweep(
    dataset: data.Dataset,
    *,
    ks: Sequence[int] | None,
    families: Sequence[str],
    seed: int,
    **model: Any,
) -> Experiment:
    _checks.within("eps", model["eps"], 0)
    _checks.within("delta", model["delta"], 0, 1)
    _checks.within("weight_decay", model["weight_decay"], 0, ends="[)")
    for name in ("hidden", "steps"):
        _checks.size(name, model[name])
    task = data.split(dataset, **{name: model[name] for name in ("task", "input_scale", "points")})
    units = f"{model['hidden']:,} hidden units"
    _machine.require_memory(40 * model["hidden"] * (dataset.n + dataset.d), units, device=True)
    settings = _common(ks, families, seed) | model
    settings |= {"task": task.name, "points": len(task.test[0])}
    name = "r_squared" if task.name == "regression" else "accuracy"

    def start(out: Path, hosts: Hosts, resumed: bool) -> tuple[Measure, Any]:
        saved = hosts.from_first(lambda: _trained(out, task, settings, resumed))
        net, key = _storage.read(io.BytesIO(saved), str(out / folder.NETWORK)), _key(settings)

        def measure(family: str, trials: range) -> dict[str, Any]:
            ks = _network_ks(settings, net.d, family)
            found = network_metrics(key, net, *task.test, ks, family, {}, trials=trials)
            metrics = {"max_error": (ks, found["error"]), name: (ks, found["score"])}
            small = tuple(k for k in ks if k < net.d)
            for method in settings["fits"] if small else ():
                how = {"method": method, "family": family, **_training(settings)}
                scores = sweep.scores(
                    key, net, task.train, task.test, ks=small, trials=trials, **how
                )
                metrics[f"{name}_{method}"] = small, scores
            return metrics

        return measure, lambda: _table(_network_curves(net, task, settings))

    config = _config(
        "network", dataset.name, settings, dataset.dense(), task.train[1], task.test[1]
    )
    return Experiment(config, 8, start)
