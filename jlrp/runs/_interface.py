"""`run` and `load`: a user's own sweep as a run."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from jlrp._core import checks, files
from jlrp.projections._base import Family
from jlrp.runs._config import Config
from jlrp.runs._driver import BlockSize, execute
from jlrp.runs._folder import read_run
from jlrp.runs._hosts import Hosts
from jlrp.runs._results import Column, GridValue, Results, from_block, merge, to_block
from jlrp.runs._studies.user import Sweep, user_study
from jlrp.runs._study import Study


def _asked_for(study: Study, results: Results) -> Results:
    points = set(study.grid_points())
    asked = {}
    for series, (trials, values) in results.items():
        family, point, _, k = series
        if family in study.families and point in points and k in study.ks_for(family, None):
            is_asked = trials < (study.trials if study.is_random(family) else 1)
            asked[series] = Column(trials[is_asked], values[is_asked])
    return asked


def run(
    out: files.PathLike,
    sweep: Sweep,
    *,
    ks: Iterable[int],
    trials: int,
    families: Iterable[str | Family] = ("gaussian",),
    seed: int = 0,
    settings: Mapping[str, object] | None = None,
    block: int | None = None,
    grid: Mapping[str, Iterable[GridValue]] | None = None,
    check: bool = True,
    figure: bool = True,
    repeat_baselines: bool = False,
    block_ks: int | None = None,
) -> pd.DataFrame:
    """Run a sweep in a folder, where it can be resumed and can grow, and draw its figure.

    A run is a set of cells: one for each family, k, trial and combination of `grid`. A call
    computes only the cells that the folder lacks, and deletes nothing. The figure is
    `out`/sweep.png and .pdf.

    After `connect` or JAX's own `initialize`, every process must make the same call. They share
    the blocks, process 0 writes, and all get the table.

    Args:
        out: The run's folder.
        sweep: A function `sweep(key, ks=..., trials=range(...), family=...)` that gives an array of
            shape (len(trials), len(ks), ...), or a dict of such arrays. A cell must not depend on
            the other ks or trials. A `functools.partial` of a sweep that gives such arrays, like
            `sweep.distortions` or `sweep.over_images`, will do.
        ks: The target dimensions.
        trials: The number of draws for each family. A baseline that uses no key is measured once.
        families: Names of built-in families, or `Family` objects. Defaults to ("gaussian",).
        seed: The sweep gets `jax.random.key(seed)`. Defaults to 0.
        settings: Anything else that names the run. The arguments that a partial binds count too.
            Plain values are stored as they are, and arrays as checksums.
        block: The trials between two saves. By default it suits the number of trials and devices.
        grid: The values of other parameters, by name: numbers, text, booleans or None. Each
            combination is passed to `sweep` as keywords. Values that are equal, as 1, 1.0 and True
            are, cannot be in one run. A parameter named metric, index or value gets the column
            "grid metric", and so on.
        check: Whether to measure some stored cells again first, to notice that the code has
            changed. A change that spares those cells goes unnoticed. Defaults to True.
        figure: Whether to draw the figure, which takes a second or two. Defaults to True.
        repeat_baselines: Whether to measure the families that use no key in every trial too, as a
            metric that trains needs, since it has seeds of its own. Defaults to False, and the run
            then tries one more trial of each, and warns if its values differ.
        block_ks: The ks between two saves. Give 1 if each is costly. By default they are all
            measured together, which lets a nested family project once.

    Returns:
        The cells that were asked for, with the columns family, k, one for each name of `grid`,
        trial, metric and value. A metric that is an array adds the column index.

    Raises:
        ValueError: If the folder holds a run with another seed, other settings or other names in
            its grid, or if the sweep no longer gives the stored values.

    Examples:
        >>> import functools, tempfile, numpy as np, jlrp
        >>> sweep = functools.partial(jlrp.sweep.distortions, X=np.eye(9))
        >>> with tempfile.TemporaryDirectory() as out:
        ...     run(out, sweep, ks=[2, 4], trials=3).shape
        (6, 5)
    """
    with Hosts() as hosts:
        study, inputs = user_study(
            sweep, ks, trials, families, seed, settings, grid, check, repeat_baselines
        )
        size = BlockSize(
            trials=None if block is None else checks.size("block", block),
            ks=None if block_ks is None else checks.size("block_ks", block_ks),
        )
        whole = execute(Path(out), Config(study, None), inputs, hosts, size, figure).run
        results = _asked_for(study, whole.results) if whole else {}
        if hosts.count > 1:
            results = merge([from_block(hosts.from_first(lambda: to_block(results)), "the table")])
    return study.table(results)


def load(out: files.PathLike) -> pd.DataFrame:
    """The table of all that is finished in a run's folder, whichever command or call wrote it.

    Args:
        out: The run's folder.

    Returns:
        A table like that of `run`.

    Raises:
        FileNotFoundError: If the folder holds no run.
        ValueError: If the run is damaged, or was written by a later jlrp.

    Examples:
        >>> import functools, tempfile, numpy as np, jlrp
        >>> sweep = functools.partial(jlrp.sweep.distortions, X=np.eye(9))
        >>> with tempfile.TemporaryDirectory() as out:
        ...     table = jlrp.runs.run(out, sweep, ks=[2], trials=3)
        ...     load(out).equals(table)
        True
    """
    stored = read_run(Path(out))
    return stored.study.table(stored.results)
