"""Cairn and the libraries on one set, in turns."""

import json
import os
import subprocess
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .curve import Point, fastest
from .dataset import BenchError, Dataset
from .library import Library
from .process import note


@dataclass
class Entry:
    """One contestant's figures on one set."""

    facts: dict[str, Any]
    points: list[Point] = field(default_factory=list)


Results = dict[str, dict[str, Entry]]


def is_cairn(name: str) -> bool:
    return name.startswith("cairn")


@dataclass(frozen=True)
class Comparison:
    indexes: Path  # where the libraries' are cached
    cairn: Path
    threads: int
    queries: int
    turns: int

    def run(self, data: Dataset, ours: list[str], peers: list[str]) -> dict[str, Entry]:
        """Run the contestants in turns, so that a slow spell of the machine favours none."""
        entries, folder = {}, self.indexes / f"{data.name}-{data.fingerprint()}"
        libraries = {name: Library(name, data, folder / name) for name in peers}
        for name, library in libraries.items():
            # hnswlib's build is timed beside Cairn's.
            entries[name] = Entry(library.prepare(self.threads, bool(ours) and name == "hnswlib"))
        with tempfile.TemporaryDirectory() as scratch:
            for turn in range(self.turns):
                for name in ours + peers:
                    note(f"{data.name}: round {turn + 1} of {self.turns}: {name}")
                    if name in libraries:
                        points = libraries[name].turn(self.queries, entries[name].points)
                    else:
                        facts = self.bench(name, data, scratch)
                        points = [
                            Point(variant="", effort=p["beam"], recall=p["recall"], qps=p["qps"])
                            for p in facts.pop("points")
                        ]
                        entries.setdefault(name, Entry(facts))
                    entries[name].points = fastest(entries[name].points + points)
            for name in ours:
                entries[name].facts |= self.bench(name, data, scratch, "--targets")
        return {name: entries[name] for name in ours + peers}

    def bench(self, name: str, data: Dataset, scratch: str, *flags: str) -> dict[str, Any]:
        if not self.cairn.exists():
            raise BenchError(f"{self.cairn} is missing: run `make build`")
        # A direct child would count this process's peak memory as its own.
        command = ["sh", "-c", '"$@"; exit', "sh", str(self.cairn), "bench", str(data.folder)]
        command += ["--json", f"--queries={self.queries}", f"--snapshot={scratch}/snapshot", *flags]
        kernels = name.partition("-")[2]
        env = os.environ | ({"CAIRN_KERNELS": kernels} if kernels else {})
        done = subprocess.run(command, env=env, stdout=subprocess.PIPE, check=False)
        if done.returncode:
            raise BenchError(f"cairn bench ended with status {done.returncode}")
        return dict(json.loads(done.stdout))
