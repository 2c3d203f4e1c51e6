"""Print the path of the newest final CPython on the PATH, or among those of pyenv and uv."""

import os
import re
import subprocess
import sys
from pathlib import Path

ASK = "import ensurepip, sys; v = sys.version_info; print(*v[:3]) if v[3] == 'final' else None"


def version(python: Path) -> list[int]:
    """Empty for one that cannot make an environment."""
    answer = subprocess.run([python, "-c", ASK], capture_output=True, text=True, check=False)
    return [int(part) for part in answer.stdout.split()]


def candidates() -> list[Path]:
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [
        *map(Path, os.get_exec_path()),
        *pyenv.glob("versions/3*/bin"),
        *Path.home().glob(".local/share/uv/python/cpython*/bin"),
    ]
    found = (path for folder in folders for path in folder.glob("python3.*"))
    return [path for path in found if re.fullmatch(r"python3\.\d+", path.name) and path.exists()]


print(max([Path(sys.executable), *candidates()], key=version))
