"""The process that holds hnswlib through a runbook. Cairn's is bench/workload/streaming.go."""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from .dataset import Array, Dataset, K, read_vecs
from .peers import Hnswlib


class Player:
    def __init__(self, folder: str, capacity: int, reuse_slots: bool, threads: int) -> None:
        self.index = Hnswlib().empty(Dataset(Path(folder)), capacity, reuse_slots)
        self.reuse_slots, self.threads = reuse_slots, threads
        self.queries: Array = np.empty(0)

    def write(self, folder: Path) -> dict[str, Any]:
        ids = json.loads((folder / "ids.json").read_text())
        self.queries = np.array(read_vecs(folder / "query.fvecs"), order="C")
        vectors = np.array(read_vecs(folder / "puts.fvecs"), order="C")
        inserts, replaces = np.array(ids["inserts"]), np.array(ids["replaces"])
        start = time.process_time()
        # Deletes go first, so that their slots are free for the inserts.
        for label in ids["deletes"]:
            self.index.mark_deleted(label)
        self.add(vectors[: len(inserts)], inserts, self.reuse_slots)
        # With replace_deleted, a label that exists would get a second slot and keep its first.
        self.add(vectors[len(inserts) :], replaces, False)
        return {"cpu_seconds": time.process_time() - start}

    def add(self, vectors: Array, labels: Array, replace_deleted: bool) -> None:
        if len(labels):
            self.index.add_items(vectors, labels, self.threads, replace_deleted)

    def search(self, effort: int) -> dict[str, Any]:
        self.index.set_ef(effort)
        found, seconds = self.timed(self.queries)
        return {"seconds": seconds, "found": found}

    def timed(self, queries: Array) -> tuple[list[list[int]], float]:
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


def main() -> None:
    player = Player(**json.loads(sys.argv[1]))
    for request in map(json.loads, sys.stdin):
        if "write" in request:
            reply = player.write(Path(request["write"]))
        else:
            reply = player.search(request["effort"])
        print(json.dumps(reply), flush=True)


if __name__ == "__main__":
    main()
