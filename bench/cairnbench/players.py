"""The indexes that a runbook is played to. A write returns the CPU seconds that it took."""

import io
import json
import os
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .dataset import Array, BenchError, Dataset, K, write_vecs
from .peers import Hnswlib
from .process import BENCH
from .runbook import Runbook, Step

# The ids that each of the last write's queries found, and the seconds that all took.
Found = tuple[list[list[int]], float]


class CairnPlayer:
    """Talks to bench/workload/streaming.go, which ends with the stack."""

    def __init__(self, stack: ExitStack, data: Dataset, book: Runbook, threads: int) -> None:
        self.book, self.scratch = book, Path(stack.enter_context(tempfile.TemporaryDirectory()))
        program, pipe = self.scratch / "bench", subprocess.PIPE
        if subprocess.call(["go", "build", "-o", program, "."], cwd=BENCH):
            raise BenchError("the Go program in bench/ does not compile")
        command, env = (program, "streaming", data.folder), {"GOMAXPROCS": str(threads)}
        child = subprocess.Popen(command, bufsize=0, stdin=pipe, stdout=pipe, env=os.environ | env)
        self.child = stack.enter_context(child)
        assert child.stdin
        assert child.stdout
        self.requests, self.replies = child.stdin, io.TextIOWrapper(child.stdout)

    def ask(self, **request: Any) -> Any:
        with suppress(BrokenPipeError):  # the missing reply says more
            self.requests.write(json.dumps(request).encode() + b"\n")
        if reply := self.replies.readline():
            return json.loads(reply)
        raise BenchError(f"cairn ended with status {self.child.wait()}")

    def write(self, step: Step) -> float:
        write_vecs(self.scratch / "puts.fvecs", self.book.base[step.rows])
        write_vecs(self.scratch / "query.fvecs", self.book.queries[step.asked])
        puts = step.inserts.tolist() + step.replaces.tolist()
        return float(self.ask(write=str(self.scratch), deletes=step.deletes.tolist(), puts=puts))

    def search(self, effort: int, before_build: bool = False) -> Found:
        reply = self.ask(effort=effort, before_build=before_build)
        return reply["found"], reply["seconds"]


class HnswlibPlayer:
    def __init__(self, data: Dataset, book: Runbook, reuse_slots: bool, threads: int) -> None:
        # It is told how many slots it will need, so that it never pays to grow.
        most_live = max(len(step.live_ids) for step in book.steps)
        capacity = most_live if reuse_slots else sum(len(step.inserts) for step in book.steps)
        self.index = Hnswlib().empty(data, capacity, reuse_slots)
        self.book, self.reuse_slots, self.threads = book, reuse_slots, threads

    def write(self, step: Step) -> float:
        self.queries = self.book.queries[step.asked]
        inserted, replacing = np.split(self.book.base[step.rows], [len(step.inserts)])
        deletes, start = step.deletes.tolist(), time.process_time()
        # Deletes go first, so that their slots are free for the inserts.
        for label in deletes:
            self.index.mark_deleted(label)
        self.add(inserted, step.inserts, self.reuse_slots)
        # With replace_deleted, a label that exists would get a second slot and keep its first.
        self.add(replacing, step.replaces, False)
        return time.process_time() - start

    def add(self, vectors: Array, labels: Array, replace_deleted: bool) -> None:
        if len(labels):
            self.index.add_items(vectors, labels, self.threads, replace_deleted)

    def search(self, effort: int) -> Found:
        self.index.set_ef(effort)
        return self.timed(self.queries)

    def timed(self, queries: Array) -> Found:
        """Search in one call, or in halves if that fails, so that only the query at fault is lost.

        hnswlib refuses a whole batch if any query reaches fewer than K live rows.
        """
        start = time.perf_counter()
        try:
            labels = self.index.knn_query(queries, K, num_threads=1)[0]
        except RuntimeError:
            if len(queries) == 1:
                return [[]], time.perf_counter() - start
            first, second = map(self.timed, np.array_split(queries, 2))
            return first[0] + second[0], first[1] + second[1]
        seconds = time.perf_counter() - start
        return labels.tolist(), seconds
