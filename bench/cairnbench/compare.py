"""The two comparisons: plain search, and filtered search."""

import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .curve import TARGETS, Point, bracket, qps_at
from .dataset import Dataset
from .runner import Runner, note

# `cairn bench` keeps the best of this many passes over the queries, so the peers do too.
PASSES = 3


@dataclass
class Entry:
    """One contestant's figures on one set."""

    facts: dict[str, Any]
    points: list[Point] = field(default_factory=list)

    def keep_best(self, measured: list[Point]) -> None:
        by_speed = sorted(self.points + measured, key=lambda p: p["qps"])
        self.points = list({(p["variant"], p["effort"]): p for p in by_speed}.values())


Results = dict[str, dict[str, Entry]]


def is_cairn(name: str) -> bool:
    return name.startswith("cairn")


def cairn_turn(runner: Runner, data: Dataset, name: str, queries: int, snapshot: Path) -> Entry:
    tier = name.partition("-")[2]
    reply = runner.bench(data, "--queries", queries, "--snapshot", snapshot, kernels=tier)
    points = [
        Point(variant="", effort=p["beam"], recall=p["recall"], qps=p["qps"])
        for p in reply.pop("points")
    ]
    return Entry(reply, points)


def cairn_by_target(runner: Runner, data: Dataset, name: str, queries: int, snapshot: Path) -> Any:
    flags = ("--targets", "--queries", queries, "--snapshot", snapshot)
    return runner.bench(data, *flags, kernels=name.partition("-")[2])["targets"]


def peer_turn(runner: Runner, data: Dataset, name: str, queries: int, entry: Entry) -> list[Point]:
    """Sweep in the first turn. In each, time with care the points that decide the figures."""
    if not entry.points:
        entry.keep_best(runner.work("search", name, data, queries=queries, passes=1, settings=None))
    deciding = {(p["variant"], p["effort"]) for t in TARGETS for p in bracket(entry.points, t)}
    job = {"queries": queries, "passes": PASSES, "settings": sorted(deciding)}
    return list(runner.work("search", name, data, **job))


def compare(
    runner: Runner, data: Dataset, names: list[str], queries: int, rounds: int, snapshot: Path
) -> dict[str, Entry]:
    """Run the contestants in turns, so that a slow spell of the machine favours none."""
    # A build is only timed beside Cairn's, which a reused snapshot does not have.
    timed = {"hnswlib"} if any(map(is_cairn, names)) and not snapshot.exists() else set()
    peers = [name for name in names if not is_cairn(name)]
    entries = {name: Entry(runner.prepare(name, data, rebuild=name in timed)) for name in peers}
    for turn in range(rounds):
        for name in names:
            note(f"{data.name}: round {turn + 1} of {rounds}: {name}")
            if is_cairn(name):
                entry = cairn_turn(runner, data, name, queries, snapshot)
                entries.setdefault(name, entry).keep_best(entry.points)
            else:
                entries[name].keep_best(peer_turn(runner, data, name, queries, entries[name]))
    for name in filter(is_cairn, names):
        entries[name].facts["targets"] = cairn_by_target(runner, data, name, queries, snapshot)
    return {name: entries[name] for name in names}


def compare_filters(runner: Runner, data: Dataset, snapshot: Path) -> list[dict[str, Any]]:
    """Give Faiss the filters and queries that `cairn bench --filters` has just used."""
    runner.prepare("faiss-hnsw", data)
    with tempfile.TemporaryDirectory() as masks:
        note(f"{data.name}: filters: cairn")
        reply = runner.bench(data, "--filters", "--masks", masks, "--snapshot", snapshot)
        rows = list(reply["filters"])
        for row in rows:
            note(f"{data.name}: {row['name']}: faiss-hnsw")
            job = {"filter": str(Path(masks, row["name"])), "recall": row["recall"]}
            points = runner.work("filtered", "faiss-hnsw", data, passes=PASSES, **job)
            row["faiss_points"] = points
            row["faiss_qps"] = qps_at(points, row["recall"])
    return rows
