"""One library's side of the comparison: builds its index, and times its searches."""

import os
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .curve import MAX_EFFORT, POINT_SECONDS, TARGETS, Point, bracket, efforts, fastest, sweep
from .dataset import Dataset, recall_of
from .peers import PEERS
from .process import T, in_new_process, note

# `cairn bench` keeps the best of this many passes over the queries, so the peers do too.
PASSES = 3
# As in `cairn bench`, a pass of this many seconds is steady enough not to be repeated.
LONG_PASS = 2


@dataclass(frozen=True)
class Library:
    name: str
    data: Dataset
    folder: Path  # of its index

    def prepare(self, threads: int, rebuild: bool) -> dict[str, Any]:
        """Build the index unless it is cached. Returns the facts to save with the figures."""
        package = PEERS[self.name].package
        facts: dict[str, Any] = {"library": f"{package} {version(package)}"}
        if rebuild or not self.folder.exists():
            note(f"{self.data.name}: building {self.name}")
            facts["build_seconds"] = self._run(threads, partial(self._build, threads))
        return facts

    def turn(self, queries: int, points: list[Point]) -> list[Point]:
        """Sweep in the first turn. In each, time with care the points that decide the figures."""
        return self._run(1, partial(self._search, queries, points))

    def _run(self, threads: int, call: Callable[[], T]) -> T:
        os.environ |= {f"{lib}_NUM_THREADS": str(threads) for lib in ("OMP", "OPENBLAS", "MKL")}
        return in_new_process(self.name, call)

    def _build(self, threads: int) -> float:
        draft = self.folder.with_name(f"{self.name}.{os.getpid()}.part")
        draft.mkdir(parents=True)
        try:
            base, start = self.data.base(), time.perf_counter()
            save = PEERS[self.name].build(self.data, base, draft, threads)
            seconds = time.perf_counter() - start
            save()
            shutil.rmtree(self.folder, ignore_errors=True)
            draft.rename(self.folder)
            return seconds
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def _search(self, count: int, points: list[Point]) -> list[Point]:
        peer = PEERS[self.name]
        searches = peer.load(self.data, self.folder)
        queries, truth = self.data.queries(count), self.data.truth(count)

        def measure(variant: str, effort: int, passes: int = 1) -> Point:
            seconds = []
            for _ in range(passes):
                start = time.perf_counter()
                found = searches[variant](effort, queries)
                seconds.append(time.perf_counter() - start)
                if seconds[-1] > LONG_PASS:
                    break
            qps = len(queries) / min(seconds)
            return Point(variant=variant, effort=effort, recall=recall_of(found, truth), qps=qps)

        for warm in searches.values():
            warm(peer.least_effort, queries)
        ladder = list(efforts(peer.least_effort, MAX_EFFORT))
        points = points or sweep(measure, searches, ladder, len(queries) / POINT_SECONDS)
        deciding = {(p["variant"], p["effort"]) for t in TARGETS for p in bracket(points, t)}
        return fastest(points + [measure(*setting, PASSES) for setting in sorted(deciding)])
