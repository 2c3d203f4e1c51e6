"""Compile every case for each target that is named, and fail if one does not compile or fit.

ONLY=pattern picks cases by name, and QUICK=1 takes a few.
"""

import os
import re
import sys

from experiments.accelerators.cases import CASES, SHORT
from experiments.accelerators.targets import Program, Target, target
from experiments.harness import QUICK
from jlrp._backend.memory import batch_budget, format_bytes

_SLACK = 1.1, 2**27  # more chips may need this factor and so many bytes more each, for collectives


def faults(program: Program, chip: Target, budget: int, alone: Program | None) -> list[str]:
    total = program.working + program.arguments
    found = ["does not fit"] if total > chip.memory else []
    if (program.batch or 0) > 1 and program.working > budget:
        found.append("is over the budget")
    if alone and program.working > _SLACK[0] * alone.working + _SLACK[1]:
        found.append("needs more on each chip than on one")
    return found


def main(names: list[str]) -> int:
    pattern = os.environ.get("ONLY", "")
    wanted = [case for case in (SHORT if QUICK else CASES) if re.search(pattern, case)]
    failed = 0
    single = {}
    heads = "".join(f"{head:>10}" for head in ("compile", "working", "budget", "input", "traffic"))
    print(f"{'':40}{'target':7}{'trials':>7}{heads}")
    for case, name in ((case, name) for case in wanted for name in names):
        chip = target(name)
        lead = f"{case:40}{name:7}"
        try:
            with chip.standing_in():
                CASES[case](chip)
                budget = batch_budget()
        except Exception as error:  # go on, so that one run shows every failure
            print(f"{lead} FAILS: {type(error).__name__}: {error!s:.600}", flush=True)
            failed += 1
            continue
        single[case, name] = max(chip.programs, key=lambda program: program.working)
        for program in chip.programs:
            alone = single.get((case, "v5e")) if name == "v5e-4" else None
            wrong = faults(program, chip, budget, alone)
            slow = program.seconds > 60
            sizes = program.working, budget, program.arguments, program.traffic
            columns = "".join(f"{format_bytes(size):>10}" for size in sizes)
            notes = "".join(f"  FAILS: it {fault}" for fault in wrong) + "  (slow)" * slow
            line = f"{lead}{program.batch or '':>7}{program.seconds:>8.1f} s{columns}{notes}"
            print(line, flush=True)
            failed += len(wrong)
    return 1 if failed else 0


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
