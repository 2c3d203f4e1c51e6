"""Finding what only an extra installs."""

import importlib
import importlib.util
from pathlib import Path
from types import ModuleType


def _missing(module: str, extra: str, purpose: str) -> ModuleNotFoundError:
    return ModuleNotFoundError(
        f"{purpose} needs {module.partition('.')[0]}, from jlrp's '{extra}' extra: "
        f"run pip install '.[{extra}]' in a clone of jlrp",
        name=module,
    )


def require(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise _missing(module, extra, purpose) from None


def folder(package: str, extra: str, purpose: str) -> Path:
    """Where a package keeps its files. None of its code is run."""
    spec = importlib.util.find_spec(package)
    if spec is None or not spec.submodule_search_locations:
        raise _missing(package, extra, purpose)
    return Path(spec.submodule_search_locations[0])
