"""The process that holds one library. It reads a job on stdin and writes the answer on stdout."""

import json
import os
import shutil
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from .curve import MAX_EFFORT, Point, efforts, sweep
from .dataset import Array, Dataset, read_vecs, recall_of
from .peers import PEERS, FaissHnsw, K, Peer, Search

Job = dict[str, Any]

# As in `cairn bench`, a pass of this many seconds is steady enough not to be repeated.
LONG_PASS = 2


def build(peer: Peer, data: Dataset, folder: Path, job: Job) -> None:
    draft = folder.with_name(f"{folder.name}.{os.getpid()}.part")
    draft.mkdir(parents=True)
    try:
        base = data.base()
        start, start_cpu = time.perf_counter(), time.process_time()
        save = peer.build(data, base, draft, job["threads"])
        record = {
            "build_seconds": time.perf_counter() - start,
            "build_cpu_seconds": time.process_time() - start_cpu,
            "build_threads": job["threads"],
            "library": f"{peer.package} {version(peer.package)}",
        }
        save()
        record["index_bytes"] = sum(f.stat().st_size for f in draft.rglob("*") if f.is_file())
        (draft / "build.json").write_text(json.dumps(record))
        shutil.rmtree(folder, ignore_errors=True)
        draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def meter(
    searches: dict[str, Search], queries: Array, truth: Array, job: Job
) -> Callable[[str, int], Point]:
    clock = time.process_time if job["cpu_time"] else time.perf_counter

    def measure(variant: str, effort: int) -> Point:
        seconds = []
        for _ in range(job["passes"]):
            start = clock()
            found = searches[variant](effort, queries)
            seconds.append(clock() - start)
            if seconds[-1] > LONG_PASS:
                break
        recall = recall_of(found, truth[: len(queries), :K])
        return Point(variant=variant, effort=effort, recall=recall, qps=len(queries) / min(seconds))

    return measure


def search(peer: Peer, data: Dataset, folder: Path, job: Job) -> list[Point]:
    searches = peer.load(data, folder)
    queries = data.vectors(data.folder / "query.fvecs", job["queries"])
    measure = meter(searches, queries, read_vecs(data.folder / "truth.ivecs"), job)
    for warm in searches.values():
        warm(peer.least_effort, queries)
    if job["settings"] is not None:
        return [measure(variant, effort) for variant, effort in job["settings"]]
    ladder = list(efforts(peer.least_effort, MAX_EFFORT))
    return sweep(measure, searches, ladder, len(queries) / job["point_seconds"])


def filtered(peer: Peer, data: Dataset, folder: Path, job: Job) -> list[Point]:
    import faiss

    assert isinstance(peer, FaissHnsw)
    stem = job["filter"]
    mask = np.fromfile(f"{stem}.mask", np.uint8)
    bits = np.packbits(mask, bitorder="little")
    selector = faiss.IDSelectorBitmap(len(bits), faiss.swig_ptr(bits))
    index = faiss.read_index(str(folder / "index"))
    searches = peer.searches(index, selector)
    passing = np.flatnonzero(mask)
    # Given a list of ids, a flat index reads only those rows.
    listed = faiss.SearchParameters(sel=faiss.IDSelectorArray(passing))
    scan = {"exact scan": lambda _, asked: index.refine_index.search(asked, K, params=listed)[1]}
    queries = data.vectors(Path(f"{stem}.fvecs"))
    measure = meter(searches | scan, queries, read_vecs(Path(f"{stem}.ivecs")), job)
    ladder = list(efforts(K, MAX_EFFORT * 2, step=2))
    walks = sweep(measure, searches, ladder, len(queries) / job["point_seconds"], job["recall"])
    return [*walks, measure("exact scan", 0)]


def main() -> None:
    # Libraries print as they please, so the answer gets a descriptor of its own.
    with os.fdopen(os.dup(1), "w") as answer:
        os.dup2(2, 1)
        job = json.load(sys.stdin)
        task = {"build": build, "search": search, "filtered": filtered}[job["task"]]
        result = task(PEERS[job["peer"]], Dataset(Path(job["set"])), Path(job["index"]), job)
        json.dump(result, answer)


if __name__ == "__main__":
    main()
