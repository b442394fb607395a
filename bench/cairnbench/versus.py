"""The command line behind bench/databases: one client's searches, idle and beside writes."""

import argparse
import itertools
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from .curve import MAX_EFFORT
from .databases import DATABASES, Database
from .dataset import Array, BenchError, Dataset, K, recall_of
from .process import in_new_process, note
from .report import rate, table

TARGET = 0.95
QUERIES = 1000
WRITES_PER_SECOND, ROWS_PER_WRITE = 2000, 100
# An effort is close enough when one that falls short is within this share of it.
EFFORT_TOLERANCE = 0.05


@dataclass
class Phase:
    recall: float
    qps: float
    p99_ms: float


@dataclass
class Figures:
    seconds_to_indexed: float
    idle: Phase
    busy: Phase
    writes_per_second: float


def least_effort(suffices: Callable[[int], bool]) -> int:
    low, high = K - 1, K
    while not suffices(high):
        low, high = high, 2 * high
        if high > MAX_EFFORT:
            raise BenchError(f"no effort up to {MAX_EFFORT} gives a recall of {TARGET}")
    while high - low > max(1, EFFORT_TOLERANCE * high):
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def searching(db: Database, queries: Array, truth: Array, seconds: float | None) -> Phase:
    """Ask one query after another for some time, or else each once."""
    found, times = [], [time.perf_counter()]
    for query in itertools.cycle(queries) if seconds else queries:
        found.append(db.search(query))
        times.append(time.perf_counter())
        if seconds and times[-1] - times[0] > seconds:
            break
    p99 = float(np.quantile(np.diff(times), 0.99))
    return Phase(recall_of(found, truth), len(found) / (times[-1] - times[0]), 1000 * p99)


def writing(db: Database, base: Array, stop: threading.Event) -> float:
    """Write random rows again as they are, which keeps the truth. Return the rate reached."""
    rng, start, written = np.random.default_rng(0), time.perf_counter(), 0
    while not stop.wait(start + written / WRITES_PER_SECOND - time.perf_counter()):
        ids = rng.choice(len(base), ROWS_PER_WRITE, replace=False)
        db.put(ids.tolist(), base[ids])
        written += len(ids)
    return written / (time.perf_counter() - start)


def measure(name: str, data: Dataset, seconds: float) -> Figures:
    base, queries, truth = data.base(), data.queries(QUERIES), data.truth(QUERIES)
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(DATABASES[name](Path(folder), data.dim)) as db,
        ThreadPoolExecutor(1) as writer,
    ):
        start = time.perf_counter()
        db.load(base)
        db.index()
        indexed = time.perf_counter() - start

        def suffices(effort: int) -> bool:
            db.set_effort(effort)
            return searching(db, queries, truth, None).recall >= TARGET

        if db.tuned:
            db.set_effort(least_effort(suffices))
        searching(db, queries, truth, seconds)  # to warm up
        idle = searching(db, queries, truth, seconds)
        stop = threading.Event()
        writes = writer.submit(writing, db, base, stop)
        try:
            busy = searching(db, queries, truth, seconds)
        finally:
            stop.set()
        return Figures(indexed, idle, busy, writes.result())


def summary(results: dict[str, Figures]) -> str:
    def cells(phase: Phase) -> list[str]:
        return [rate(phase.qps), f"{phase.p99_ms:.2f} ms", f"{phase.recall:.3f}"]

    rows = []
    for name, f in results.items():
        runs = "In process" if DATABASES[name].in_process else "Server"
        start = [name, runs, f"{f.seconds_to_indexed:.1f} s"]
        rows.append([*start, *cells(f.idle), *cells(f.busy), rate(f.writes_per_second)])
    head = ["", "Runs", "To indexed", "Queries/s", "p99", "Recall"]
    head += ["Under writes", "p99", "Recall", "Writes/s"]
    return table(f"One client, k={K}, tuned for a recall of {TARGET} or by default", head, rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="bench/databases",
        description="Measure Cairn beside vector databases. See bench/README.md.",
    )
    parser.add_argument("set", type=Path, help="the folder of a set under cosine")
    parser.add_argument("--only", nargs="+", choices=DATABASES, default=list(DATABASES))
    parser.add_argument("--seconds", type=float, default=15, help="of each phase (15)")
    args = parser.parse_args()
    data, results = Dataset(args.set.resolve()), {}
    if not data.whole or not data.cosine:
        parser.error(f"{args.set} is not a benchmark set under cosine: see bench/README.md")
    if args.seconds <= 0:
        parser.error("--seconds must be above 0")
    for name in args.only:
        note(f"{data.name}: {name}")
        try:
            results[name] = in_new_process(name, partial(measure, name, data, args.seconds))
        except BenchError as error:
            sys.exit(f"bench/databases: {error}")
    print(summary(results))


if __name__ == "__main__":
    main()
