"""Starts the contestants, each in its own process."""

import io
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .dataset import BenchError, Dataset

BENCH = Path(__file__).resolve().parent.parent

# Sends a request to a process, and returns its reply.
Ask = Callable[[dict[str, Any]], dict[str, Any]]


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def run_json(name: str, command: list[str], env: dict[str, str], job: str = "") -> Any:
    done = subprocess.run(
        command, input=job, env=os.environ | env, capture_output=True, text=True, check=False
    )
    if done.returncode:
        last = "\n".join(done.stderr.splitlines()[-10:])
        raise BenchError(f"{name} ended with status {done.returncode}:\n{last}")
    return json.loads(done.stdout)


@contextmanager
def converse(name: str, command: list[object], env: dict[str, str]) -> Iterator[Ask]:
    """Keep a process that answers each line of JSON with another, until its input ends."""
    pipe, words = subprocess.PIPE, list(map(str, command))
    with subprocess.Popen(words, bufsize=0, stdin=pipe, stdout=pipe, env=os.environ | env) as child:
        assert child.stdin
        assert child.stdout
        requests, replies = child.stdin, io.TextIOWrapper(child.stdout)

        def ask(request: dict[str, Any]) -> dict[str, Any]:
            with suppress(BrokenPipeError):  # the missing reply says more
                requests.write(json.dumps(request).encode() + b"\n")
            reply = replies.readline()
            if not reply:
                raise BenchError(f"{name} ended with status {child.wait()}")
            return dict(json.loads(reply))

        yield ask


@dataclass(frozen=True)
class Runner:
    cache: Path
    cairn: Path
    threads: int
    cpu_time: bool
    point_seconds: float

    def index(self, peer: str, data: Dataset) -> Path:
        return self.cache / "indexes" / f"{data.name}-{data.fingerprint()}" / peer

    def work(self, task: str, peer: str, data: Dataset, **job: Any) -> Any:
        threads = self.threads if task == "build" else 1
        job |= {
            "task": task,
            "peer": peer,
            "set": str(data.folder),
            "index": str(self.index(peer, data)),
            "threads": threads,
            "cpu_time": self.cpu_time,
            "point_seconds": self.point_seconds,
        }
        env = {f"{lib}_NUM_THREADS": str(threads) for lib in ("OMP", "OPENBLAS", "MKL")}
        command = [sys.executable, "-m", "cairnbench.worker"]
        return run_json(peer, command, env | {"PYTHONPATH": str(BENCH)}, json.dumps(job))

    def prepare(self, peer: str, data: Dataset, rebuild: bool = False) -> dict[str, Any]:
        """Build the peer's index unless it is cached. Returns what its build took."""
        record = self.index(peer, data) / "build.json"
        if rebuild or not record.exists():
            note(f"{data.name}: building {peer}")
            self.work("build", peer, data)
        return dict(json.loads(record.read_text()))

    def bench(self, data: Dataset, *flags: object, kernels: str = "") -> dict[str, Any]:
        if not self.cairn.exists():
            raise BenchError(f"{self.cairn} is missing: run `make build`")
        # A direct child would count this process's peak memory as its own.
        shell = ("sh", "-c", '"$@"; exit', "sh")
        command = list(map(str, (*shell, self.cairn, "bench", data.folder, "--json", *flags)))
        return dict(run_json("cairn bench", command, {"CAIRN_KERNELS": kernels} if kernels else {}))
