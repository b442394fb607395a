"""The process that holds one library. It reads a job on stdin and writes the answer on stdout."""

import json
import os
import shutil
import sys
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .curve import MAX_EFFORT, Point, efforts, sweep
from .dataset import Dataset, recall_of
from .peers import PEERS, Peer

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


def search(peer: Peer, data: Dataset, folder: Path, job: Job) -> list[Point]:
    searches = peer.load(data, folder)
    queries, truth = data.queries(job["queries"]), data.truth(job["queries"])
    clock = time.process_time if job["cpu_time"] else time.perf_counter

    def measure(variant: str, effort: int) -> Point:
        seconds = []
        for _ in range(job["passes"]):
            start = clock()
            found = searches[variant](effort, queries)
            seconds.append(clock() - start)
            if seconds[-1] > LONG_PASS:
                break
        recall = recall_of(found, truth)
        return Point(variant=variant, effort=effort, recall=recall, qps=len(queries) / min(seconds))

    for warm in searches.values():
        warm(peer.least_effort, queries)
    if job["settings"] is not None:
        return [measure(variant, effort) for variant, effort in job["settings"]]
    ladder = list(efforts(peer.least_effort, MAX_EFFORT))
    return sweep(measure, searches, ladder, len(queries) / job["point_seconds"])


def main() -> None:
    # Libraries print as they please, so the answer gets a descriptor of its own.
    with os.fdopen(os.dup(1), "w") as answer:
        os.dup2(2, 1)
        job = json.load(sys.stdin)
        task = {"build": build, "search": search}[job["task"]]
        result = task(PEERS[job["peer"]], Dataset(Path(job["set"])), Path(job["index"]), job)
        json.dump(result, answer)


if __name__ == "__main__":
    main()
