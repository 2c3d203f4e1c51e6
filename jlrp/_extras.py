"""Importing what only an extra installs."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ModuleNotFoundError(
            f"{purpose} needs {module.partition('.')[0]}, from jlrp's '{extra}' extra: "
            f"run pip install '.[{extra}]' in a clone of jlrp",
            name=module,
        ) from None
