"""Compiling the kernels. It stands alone, since the installer cannot import jlrp."""

import hashlib
import importlib.util
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

FOLDER = Path(__file__).parent
_FLAGS = (
    "-std=c++17",
    "-O3",
    "-DNDEBUG",
    "-fPIC",
    "-shared",
    "-ffp-contract=fast",
    "-fopenmp-simd",
    "-Wall",
    "-Wextra",
)


def library_name() -> str:
    """It depends on the sources, so that an editable install never loads a stale build."""
    sources = sorted([*FOLDER.glob("*.cc"), *FOLDER.glob("*.h")])
    return f"libjlrp-{hashlib.sha256(b''.join(map(Path.read_bytes, sources))).hexdigest()[:12]}.so"


def platform_tag(platform: str) -> str:
    """A wheel's tag for `sysconfig.get_platform()`. From macOS 11 on, its minor version is 0."""
    macos = re.fullmatch(r"macosx-(\d+)(\.\d+)*-(.+)", platform)
    if macos and int(macos[1]) >= 11:
        platform = f"macosx-{macos[1]}.0-{macos[3]}"
    return re.sub(r"[-.]", "_", platform)


def compiler() -> list[str] | None:
    """$CXX, or else the usual names."""
    choices = (
        [shlex.split(os.environ["CXX"])]
        if os.environ.get("CXX")
        else [["c++"], ["g++"], ["clang++"]]
    )
    return next((words for words in choices if os.name == "posix" and shutil.which(words[0])), None)


def build(target: Path, command: Sequence[str]) -> subprocess.CompletedProcess[str]:
    """Run a compiler, with any flags of its own, against the headers of the jaxlib that is here."""
    spec = importlib.util.find_spec("jaxlib")
    headers = Path(spec.origin).parent / "include" if spec and spec.origin else FOLDER
    sources = sorted(map(str, FOLDER.glob("*.cc")))
    line = [*command, *_FLAGS, "-isystem", str(headers), *sources, "-o", str(target)]
    return subprocess.run(line, capture_output=True, text=True, check=False)
