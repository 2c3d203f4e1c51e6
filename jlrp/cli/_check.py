"""`jlrp check`."""

import dataclasses
import importlib.metadata
import json
import platform
import statistics
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jlrp import __version__
from jlrp._backend import kernels
from jlrp._backend.devices import local_devices
from jlrp._core.flags import Flag
from jlrp._core.terminal import progress, show, show_paragraph, show_table
from jlrp.cli._cases import CASES, Case

# Float32 errs by about 10⁻⁶ here, TensorFloat-32 by 3·10⁻⁴ and bfloat16 by 2·10⁻³.
TOLERANCE = 5e-5
_PACKAGES = "jax", "jaxlib", "flax", "numpy", "scipy"
_REPEATS = 3


class Outcome(NamedTuple):
    case: str
    passed: bool
    error: float | None = None  # the largest difference, over the largest entry of the answer
    first_seconds: float | None = None
    warm_seconds: float | None = None
    numpy_seconds: float | None = None
    fault: str | None = None  # why it has no error


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.perf_counter() - start


def _warm(work: Callable[[], Any]) -> float:
    return statistics.median(_timed(work)[1] for _ in range(_REPEATS))


def _measured(name: str, case: Case) -> Outcome:
    def work() -> Any:
        return case.work(*case.inputs)

    result, first = _timed(work)
    warm = _warm(work)
    answer, expected = np.asarray(result, float), case.reference()
    if answer.shape != expected.shape or not np.isfinite(answer).all():
        raise ValueError(f"it did not give finite numbers of shape {expected.shape}")
    error = float(abs(answer - expected).max() / abs(expected).max())
    return Outcome(name, error <= TOLERANCE, error, first, warm, _warm(case.reference))


def _outcome(name: str) -> Outcome:
    try:
        return _measured(name, CASES[name]())
    except Exception as error:  # a new device may raise anything, and the other cases still tell
        return Outcome(name, False, fault=f"{type(error).__name__}: {error!s:.400}")


def _machine() -> dict[str, Any]:
    versions = {name: importlib.metadata.version(name) for name in _PACKAGES}
    kinds = Counter((device.platform, device.device_kind) for device in local_devices())
    return {
        "versions": {"jlrp": __version__, "python": platform.python_version(), **versions},
        "system": f"{platform.system()} {platform.machine()}",
        "devices": [{"platform": p, "kind": kind, "count": n} for (p, kind), n in kinds.items()],
        "kernels": {
            "maps": kernels.status()._asdict(),
            "search": kernels.search_status()._asdict(),
        },
    }


def _cells(outcome: Outcome) -> list[str]:
    times = outcome.first_seconds, outcome.warm_seconds, outcome.numpy_seconds
    return [
        outcome.case,
        "ok" if outcome.passed else "FAILED",
        "" if outcome.error is None else f"{outcome.error:.1e}",
        *("" if seconds is None else f"{1000 * seconds:,.1f}" for seconds in times),
    ]


def _show(machine: dict[str, Any], outcomes: list[Outcome]) -> None:
    devices = ("{count} x {kind} ({platform})".format(**group) for group in machine["devices"])
    show_paragraph(", ".join(f"{name} {number}" for name, number in machine["versions"].items()))
    show(f"system: {machine['system']}\ndevices: {', '.join(devices)}\n{kernels.described()}\n")
    header = "case", "result", "error", "first ms", "warm ms", "NumPy ms"
    show_table(header, map(_cells, outcomes), left=2)
    show("")
    for outcome in outcomes:
        if outcome.fault:
            show_paragraph(f"{outcome.case}: {outcome.fault}")
    show_paragraph(
        f"{sum(outcome.passed for outcome in outcomes)} of {len(outcomes)} cases passed. An error "
        "is the largest difference from NumPy's answer in float64, over that answer's largest "
        f"entry. It may be up to {TOLERANCE:g}."
    )


@dataclasses.dataclass(frozen=True)
class Check:
    """Run small cases on the default devices, and compare each with NumPy in float64.

    The exit status is 1 if any case fails.
    """

    json: Flag = False
    """Print JSON for scripts."""

    def run(self) -> int:
        outcomes: list[Outcome] = []
        with progress("cases", shown=True) as advance:
            for name in CASES:
                advance(len(outcomes), len(CASES))
                outcomes.append(_outcome(name))
        passed = all(outcome.passed for outcome in outcomes)
        if self.json:
            cases = [outcome._asdict() for outcome in outcomes]
            results = {"tolerance": TOLERANCE, "passed": passed, "cases": cases}
            print(json.dumps({"format_version": 1, **_machine(), **results}, indent=2))
        else:
            _show(_machine(), outcomes)
        return 0 if passed else 1
