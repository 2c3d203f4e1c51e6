"""A user's own sweep as a run."""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jlrp.base import checks
from jlrp.base.files import PathLike
from jlrp.runs import _folder as folder
from jlrp.runs import _results as results
from jlrp.runs._config import Config, OwnSettings
from jlrp.runs._driver import Experiment, Known, Started, execute
from jlrp.runs._hosts import Hosts
from jlrp.runs._identity import bound_arguments, describe

MAX_TRIALS = 10**7
Sweep = Callable[..., ArrayLike | Mapping[str, ArrayLike]]


def _check_name(what: str, name: object) -> None:
    if not isinstance(name, str) or not name or not name.isprintable():
        raise ValueError(f"a {what} must be named by printable text, got {name!r}")


def _check_sweep(sweep: Sweep) -> None:
    try:
        inspect.signature(sweep).bind(None, ks=None, trials=None, family=None)
    except (TypeError, ValueError) as error:
        raise ValueError(f"sweep must take (key, ks=, trials=, family=): {error}") from None


def _metrics(found: object, shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """What a sweep returned, checked, in float64."""
    metrics = {}
    for name, values in (
        found if isinstance(found, Mapping) and found else {"value": found}
    ).items():
        _check_name("metric", name)
        cells = np.asarray(values if isinstance(values, list) or hasattr(values, "shape") else None)
        cells = cells[..., 0] if cells.shape == (*shape, 1) else cells
        if cells.shape != shape or cells.dtype.kind not in "biufV":
            got = (
                f"shape {cells.shape} and dtype {cells.dtype}"
                if cells.ndim
                else type(values).__name__
            )
            raise ValueError(
                f"a sweep must return real numbers of shape (len(trials), len(ks)) = {shape}, or a "
                f"dict of such arrays; for {name!r} it gave {got}"
            )
        metrics[name] = cells.astype(float)
    return metrics


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    scale = np.abs(a[np.isfinite(a)]).max(initial=0)
    return np.allclose(a, b, rtol=1e-4, atol=1e-5 * scale, equal_nan=True)


def _check_code(sweep: Sweep, settings: OwnSettings, out: Path, done: results.Results) -> None:
    """Measure a stored trial of each family again, and refuse a sweep that has changed."""
    for family in dict.fromkeys(family for family, _ in done):
        trial = int(results.trials_of(done, family)[0])
        stored = {m: grid.values[0] for (f, m), grid in done.items() if f == family}
        how = {"ks": settings.ks, "trials": range(trial, trial + 1), "family": family}
        shape = 1, len(settings.ks or ())
        first = _metrics(sweep(settings.key, **how), shape)
        if set(first) != set(stored):
            raise ValueError(
                f"{out} holds the metrics {sorted(stored)}, but the sweep now gives {sorted(first)}; choose another folder"
            )
        changed = [name for name in stored if not _agree(stored[name], first[name][0])]
        second = _metrics(sweep(settings.key, **how), shape) if changed else {}
        for name in changed:
            if _agree(first[name], second[name]):
                raise ValueError(
                    f"the sweep has changed since {out} was written: for {family} in trial {trial}, "
                    f"{name!r} was {stored[name]} and is now {first[name][0]}. Choose another "
                    "folder, or pass check=False to keep both"
                )
            warnings.warn(
                f"{name!r} differs from call to call, so a change in it cannot be noticed",
                stacklevel=4,
            )


def _experiment(sweep: Sweep, settings: OwnSettings, trials: int, check: bool) -> Experiment:
    ks = tuple(settings.ks or ())

    def start(out: Path, hosts: Hosts, known: Known) -> Started:
        def measure(family: str, trials: range) -> dict:
            found = _metrics(
                sweep(settings.key, ks=ks, trials=trials, family=family), (len(trials), len(ks))
            )
            if set(before := known.setdefault(family, dict.fromkeys(found, []))) != set(found):
                raise ValueError(
                    f"{out} holds the metrics {sorted(before)}, but the sweep now gives "
                    f"{sorted(found)}; choose another folder"
                )
            return {name: (ks, values) for name, values in found.items()}

        return Started(measure)

    plain = Experiment(Config(settings, None, trials), start, max(8, trials // 128), pads=False)
    return plain._replace(check=functools.partial(_check_code, sweep, settings)) if check else plain


def _table(done: results.Results) -> pd.DataFrame:
    frames = list(results.frames(done)) or [pd.DataFrame(columns=results.COLUMNS)]
    return pd.concat(frames, ignore_index=True)


def run(
    out: PathLike,
    sweep: Sweep,
    *,
    ks: Iterable[int],
    trials: int,
    families: Iterable[str] = ("gaussian",),
    seed: int = 0,
    settings: Mapping[str, object] | None = None,
    block: int | None = None,
    check: bool = True,
) -> pd.DataFrame:
    """Run a sweep in the folder `out`, and return its table: family, k, trial, metric and value.

    `sweep(key, ks=..., trials=range(...), family=...)` must give an array of shape
    (len(trials), len(ks)), or a dict of those, and trial t must depend on the key and t alone. A
    `functools.partial` of any sweep in `jlrp.sweep` does. The key is `jax.random.key(seed)`.

    Each `block` of trials is saved as it ends. The same call resumes the run, and more `trials`
    extends it. A call with other ks, families, seed or `settings` is refused. The arguments that
    a partial binds count as settings, arrays by their checksums. Unless `check` is false, a stored
    trial is measured again first, and a sweep that now gives other values is refused.

    The figure is `out`/sweep.png and .pdf. After `connect` or JAX's own `initialize`, every
    process must make the same call: they share the blocks, process 0 writes, and all get the table.
    """
    with Hosts() as hosts:
        _check_sweep(sweep)
        if not isinstance(settings, Mapping | None):
            raise ValueError(f"settings must be a dict, got {type(settings).__name__}")
        names = (families,) if isinstance(families, str) else tuple(families)
        for name in names or [""]:
            _check_name("family", name)
        named = {f"{name} (bound)": value for name, value in bound_arguments(sweep).items()}
        given = {
            str(name): describe(value, str(name))
            for name, value in {**named, **(settings or {})}.items()
        }
        own = OwnSettings(ks=checks.grid(ks), families=names, seed=seed, given=given).tidied()
        experiment = _experiment(sweep, own, checks.size("trials", trials, high=MAX_TRIALS), check)
        done = execute(Path(out), experiment, hosts, block and checks.size("block", block)).results
        if hosts.count > 1:
            done = results.merge(
                [results.from_block(hosts.from_first(lambda: results.to_block(done)), "the table")]
            )
    return _table(done)


def load(out: PathLike) -> pd.DataFrame:
    """The table of all that is finished in a run's folder, whoever wrote it."""
    return _table(folder.read_results(Path(out)))
