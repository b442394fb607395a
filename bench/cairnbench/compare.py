"""Cairn and the libraries on one set, in turns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .curve import TARGETS, Point, bracket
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


def cairn_entry(reply: dict[str, Any]) -> Entry:
    points = [
        Point(variant="", effort=p["beam"], recall=p["recall"], qps=p["qps"])
        for p in reply.pop("points")
    ]
    return Entry(reply, points)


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

    def bench(name: str, *flags: str) -> dict[str, Any]:
        common = ("--queries", queries, "--snapshot", snapshot)
        return runner.bench(data, *flags, *common, kernels=name.partition("-")[2])

    for turn in range(rounds):
        for name in names:
            note(f"{data.name}: round {turn + 1} of {rounds}: {name}")
            if is_cairn(name):
                entry = cairn_entry(bench(name))
                entries.setdefault(name, entry).keep_best(entry.points)
            else:
                entries[name].keep_best(peer_turn(runner, data, name, queries, entries[name]))
    for name in filter(is_cairn, names):
        entries[name].facts["targets"] = bench(name, "--targets")["targets"]
    return {name: entries[name] for name in names}
