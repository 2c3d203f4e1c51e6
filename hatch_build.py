"""Builds the optional CPU kernels into the wheel. Without a C++ compiler, the wheel is pure."""

import runpy
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

KERNELS = "jlrp/_backend/kernels"
# A kernel runs under later versions of JAX than its headers, and not under earlier ones.
HEADERS = ["jaxlib==0.10.2; python_version < '3.15'", "jaxlib; python_version >= '3.15'"]
tools = runpy.run_path(str(Path(__file__).parent / KERNELS / "build.py"))


class Kernels(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return HEADERS if tools["compiler"]() else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if not (compiler := tools["compiler"]()):
            self.app.display_warning("jlrp: no C++ compiler, so JAX will do all the work")
            return
        self.scratch = tempfile.TemporaryDirectory()
        folder = Path(self.root, KERNELS) if version == "editable" else Path(self.scratch.name)
        for stale in folder.glob("libjlrp-*.so"):
            stale.unlink()
        target = folder / tools["library_name"]()
        if (outcome := tools["build"](target, compiler)).returncode:
            self.app.display_warning(
                f"jlrp: the kernels did not compile:\n{outcome.stderr[-2000:]}"
            )
        elif version != "editable":
            platform = tools["platform_tag"](sysconfig.get_platform())
            build_data["force_include"][str(target)] = f"{KERNELS}/{target.name}"
            build_data |= {"pure_python": False, "tag": f"py3-none-{platform}"}
