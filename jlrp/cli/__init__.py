"""The `jlrp` command."""

import importlib
import inspect
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import tyro

from jlrp import __version__
from jlrp._backend import kernels
from jlrp._core.terminal import say

# Each command is a dataclass of options with a `run` method, which may give an exit status. It is
# imported only when it is used.
_COMMANDS = {
    "dim": ("_dim", "Dim", "how small k can be, by every method"),
    "project": ("_project", "Project", "project the rows of a file"),
    "certify": ("_certify", "Certify", "find a small map that is checked on your own points"),
    "sweep network": ("_sweep", "SweepCommand", "train a network; measure its error against k"),
    "sweep distances": ("_sweep", "SweepCommand", "measure the worst distortion against k"),
    "sweep tails": ("_sweep", "SweepCommand", "measure failure rates beside the laws and bounds"),
    "sweep neighbors": ("_sweep", "SweepCommand", "measure the recall of codes against bytes"),
    "plot": ("_sweep", "Plot", "redraw a run from its folder"),
    "check": ("_check", "Check", "check that jlrp gives right answers on this machine"),
}
_NO_NONE = (tyro.conf.DisallowNone,)
_EXPECTED = (ValueError, OSError, MemoryError, ModuleNotFoundError, jax.errors.JaxRuntimeError)


def _usage() -> str:
    lines = [f"  {name:<18}{about}" for name, (_, _, about) in _COMMANDS.items()]
    return "\n".join(
        [
            "usage: jlrp COMMAND [OPTIONS]\n\nJohnson-Lindenstrauss random projections.\n",
            *lines,
            "\n`jlrp COMMAND --help` lists a command's options. To start:",
            "  jlrp dim --n 1000000 --eps 0.1 --d 1536\n  jlrp sweep network --out out/first",
        ]
    )


def _parse(name: str, args: list[str]) -> Any:
    """The command of this name, with its options filled in."""
    module, class_name, _ = _COMMANDS[name]
    command = getattr(importlib.import_module(f"{__name__}.{module}"), class_name)
    description = None
    if name.startswith("sweep "):  # the study brings its own flags
        from jlrp.runs._studies import study_named

        study = study_named(name.removeprefix("sweep "))
        command = command[study]
        description = inspect.getdoc(study)
    return tyro.cli(
        command, prog=f"jlrp {name}", description=description, args=args, config=_NO_NONE
    )


def _dispatch(args: list[str]) -> int:
    for name in _COMMANDS:
        words = name.split()
        if args[: len(words)] == words:
            return _parse(name, args[len(words) :]).run() or 0
    if args == ["--version"]:
        print(f"jlrp {__version__}\n{kernels.described()}")
    elif args[-1:] in ([], ["-h"], ["--help"]):
        print(_usage())
    else:
        say(f"error: unknown command {' '.join(args[:2])!r}; choose from {', '.join(_COMMANDS)}")
        return 2
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A mistake of the user's ends in one message, not in a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # as stderr does, for an ASCII locale
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            return _dispatch(list(sys.argv[1:] if argv is None else argv))
    except KeyboardInterrupt:
        say("interrupted")
        status = 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 1
    except _EXPECTED as error:
        say("error: " + re.sub(r"^\[Errno \d+\] ", "", str(error) or type(error).__name__))
        status = 1
    if jax.distributed.is_initialized():
        os._exit(status)  # a normal exit would wait for the other processes
    return status
