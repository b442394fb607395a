"""Runs `cairn dev` as a child of this process."""

import dataclasses
import json
import os
import shutil
import subprocess
import weakref
from pathlib import Path

from ._config import Config, FilePath
from ._errors import CairnError, bad_request

# The variables that tune a stack. The others describe the user's own servers.
PASSED_ON = ("CAIRN_MEMORY", "CAIRN_KERNELS", "CAIRN_LOG_LEVEL")
# The workers seal what they hold before they stop. Killing them loses nothing either.
STOP_PATIENCE = 30
# How much of the end of the log an error quotes.
QUOTED_BYTES = 2000


def program() -> str:
    """Return the `cairn` that came with this package, or else the one on the PATH."""
    from importlib import metadata  # slow to import, and only needed here

    site = Path(__file__).parents[1]
    installed = metadata.distributions(name="cairn-search", path=[str(site)])
    recorded = [file.locate() for d in installed for file in d.files or () if file.name == "cairn"]
    # `pip install --target` moves the program after it has recorded the place.
    for candidate in (*recorded, site / "bin" / "cairn", "cairn"):
        if found := shutil.which(str(candidate)):
            return found
    raise CairnError(
        "unavailable",
        "cairn.local needs the `cairn` program, which is neither in this install nor on the PATH. "
        "Install the wheel for this platform; or install Go, then this package again; or run "
        "`make build` in a clone and put its bin/ on the PATH",
    )


def _stop(process: subprocess.Popen[bytes], parent: int) -> None:
    for pipe in (process.stdin, process.stdout):
        if pipe:
            pipe.close()
    if os.getpid() != parent:
        return
    try:
        process.wait(STOP_PATIENCE)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


class Stack:
    """A running stack. It stops when its input closes, which the system does if Python dies."""

    def __init__(self, directory: FilePath) -> None:
        if not os.fspath(directory):
            raise bad_request("cairn.local needs a directory")
        self.directory = Path(directory).expanduser().absolute()
        self.parent = os.getpid()
        flags = ["--random-ports", "--until-eof", "--json", "--quiet"]
        command = [program(), "dev", f"--dir={self.directory}", *flags]
        env = {k: v for k, v in os.environ.items() if not k.startswith("CAIRN_") or k in PASSED_ON}
        try:
            self.directory.mkdir(0o750, parents=True, exist_ok=True)
            with (self.directory / "log").open("ab") as log:
                self.log_start = log.tell()
                # In a session of its own, it outlives the Ctrl-C that only interrupts a call.
                self.process = subprocess.Popen(
                    command,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    env=env,
                    start_new_session=True,
                )
        except OSError as error:
            raise bad_request(f"cannot start a stack in {self.directory}: {error}") from error
        self.stop = weakref.finalize(self, _stop, self.process, self.parent)
        # A forked child closes its copies of the pipes, which would keep the stack alive.
        os.register_at_fork(after_in_child=self.stop)
        try:
            self.config = self._await_ready()
        except BaseException:
            self.stop()
            raise

    def _await_ready(self) -> Config:
        line = self.process.stdout.readline() if self.process.stdout else b""
        if not line:
            self.stop()
            raise CairnError("unavailable", f"`cairn dev` did not start: {self._last_words()}")
        ready = json.loads(line)
        # Settings that were left out would come from the variables.
        blank = {name: type(value)() for name, value in dataclasses.asdict(Config()).items()}
        return Config(**blank | {"kafka": ready["kafka"], "nats": ready["nats"]})

    def _last_words(self) -> str:
        try:
            with (self.directory / "log").open("rb") as log:
                log.seek(max(self.log_start, log.seek(0, os.SEEK_END) - QUOTED_BYTES))
                said = log.read().decode(errors="replace").strip()
        except OSError:
            said = ""
        return said or f"exit status {self.process.returncode}"

    def check(self) -> None:
        """Fail at once if the stack has gone. Its ports may be another's by now."""
        if os.getpid() != self.parent or self.process.poll() is None:
            return
        if self.stop.alive:
            text = f"the stack in {self.directory} has stopped: {self._last_words()}"
        else:
            text = f"the stack in {self.directory} was closed: open it again with cairn.local"
        raise CairnError("unavailable", text)
