"""Puts the `cairn` program in the wheel, if Go and the program's source are here.

CAIRN_PLATFORM=linux/arm64 builds a static one for that platform, and CAIRN_PLATFORM=none leaves it
out. Without the variable it is built for this machine.
"""

import atexit
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags

# A static program needs no C library. macOS 12 is the oldest that Go supports.
TAGS = {
    "linux/amd64": "manylinux_2_17_x86_64.musllinux_1_1_x86_64",
    "linux/arm64": "manylinux_2_17_aarch64.musllinux_1_1_aarch64",
    "darwin/amd64": "macosx_12_0_x86_64",
    "darwin/arm64": "macosx_12_0_arm64",
}
VERSION_VARIABLE = "github.com/cairn-search/cairn/internal/worker/service.version"


class ProgramHook(BuildHookInterface):  # type: ignore[type-arg]  # they differ by version
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        platform = os.environ.get("CAIRN_PLATFORM", "")
        if platform not in ("", "none", *TAGS):
            raise ValueError(f"CAIRN_PLATFORM is {platform!r}: use none, {', '.join(TAGS)}")
        if platform == "none":
            return
        try:
            program = self.compile(platform)
        except (OSError, subprocess.CalledProcessError) as error:
            if platform:
                raise
            # All but cairn.local works without it, and that says what to do.
            self.app.display_warning(f"The wheel will not hold the cairn program: {error}")
            return
        native = next(tag for tag in platform_tags() if not tag.startswith(("many", "musl")))
        build_data["tag"] = f"py3-none-{TAGS.get(platform, native)}"
        build_data["pure_python"] = False
        build_data["shared_scripts"][str(program)] = "cairn"

    def compile(self, platform: str) -> Path:
        module = Path(self.root, "..", "..")
        if not (module / "cmd" / "cairn").is_dir():
            raise FileNotFoundError("its source is only in a clone of the whole repository")
        if not shutil.which("go"):
            raise FileNotFoundError("Go is not on the PATH")
        system, _, processor = platform.partition("/")
        env = os.environ | {"GOOS": system, "GOARCH": processor}
        flags = ["-ldflags", f"-s -w -X {VERSION_VARIABLE}={env.get('VERSION', '')}"]
        if platform:
            env["CGO_ENABLED"] = "0"
            flags.append("-trimpath")
        program = Path(tempfile.mkdtemp(), "cairn")
        atexit.register(shutil.rmtree, program.parent)
        command = ["go", "build", *flags, "-o", str(program), "./cmd/cairn"]
        subprocess.run(command, cwd=module, env=env, check=True)
        return program
