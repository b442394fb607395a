"""The streaming comparison: plays a runbook to Cairn and hnswlib, searching after each round."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np

from .compare import Entry
from .curve import MAX_EFFORT, Point, efforts, sweep
from .dataset import Array, BenchError, Dataset, K, recall_of, write_vecs
from .runbook import Runbook, Step
from .runner import BENCH, Ask, converse, note

TARGET = 0.95
TURNS = 5
# The effort that leaves the beam to Cairn, which then aims for its default target.
NO_BEAM = 0
BEFORE_BUILD = "cairn before the build"
REUSES_SLOTS = {"hnswlib": True, "hnswlib without reuse": False}


class Round(TypedDict):
    live_rows: int
    upkeep: dict[str, float]  # each contestant's CPU seconds for the writes
    points: dict[str, list[Point]]
    default_recall: float  # Cairn's, with no beam


Results = dict[str, list[Round]]


@dataclass
class Line:
    """One index as it is in one round."""

    name: str
    ask: Ask
    truth: Array
    live_ids: Array

    def measure(self, effort: int) -> Point:
        reply = self.ask({"effort": effort, "before_build": self.name == BEFORE_BUILD})
        found = reply["found"]
        if not np.isin(np.concatenate(found), self.live_ids).all():
            raise BenchError(f"{self.name} returned an id that is not live")
        recall = recall_of(found, self.truth)
        return Point(variant="", effort=effort, recall=recall, qps=len(found) / reply["seconds"])

    def sweep(self, point_seconds: float) -> list[Point]:
        ladder, min_qps = list(efforts(K, MAX_EFFORT, step=1.25)), len(self.truth) / point_seconds
        return sweep(lambda _, effort: self.measure(effort), [""], ladder, min_qps, TARGET)


def time_in_turns(lines: list[Line], point_seconds: float) -> dict[str, list[Point]]:
    """Sweep each line to the target, and then time the last two points of each, in turns."""
    entries = {line.name: Entry({}, line.sweep(point_seconds)) for line in lines}
    deciding = {name: [p["effort"] for p in entry.points[-2:]] for name, entry in entries.items()}
    for _ in range(TURNS):
        for line in lines:
            # This pass refills the caches, so that it does not matter which line went before.
            line.measure(deciding[line.name][0])
            entries[line.name].keep_best(list(map(line.measure, deciding[line.name])))
    return {name: entry.points for name, entry in entries.items()}


def start_cairn(stack: ExitStack, data: Dataset, scratch: Path, threads: int) -> Ask:
    program = scratch / "bench"
    if subprocess.call(["go", "build", "-o", program, "."], cwd=BENCH):
        raise BenchError("the Go program in bench/ does not compile")
    command: list[object] = [program, "streaming", data.folder]
    return stack.enter_context(converse("cairn", command, {"GOMAXPROCS": str(threads)}))


def start_peer(stack: ExitStack, name: str, data: Dataset, book: Runbook, threads: int) -> Ask:
    # It is told how many slots it will need, so that it never pays to grow.
    reuse = REUSES_SLOTS[name]
    most_live = max(len(step.live_ids) for step in book.steps)
    capacity = most_live if reuse else sum(len(step.inserts) for step in book.steps)
    settings = {"capacity": capacity, "reuse_slots": reuse, "threads": threads}
    argument = json.dumps({"folder": str(data.folder), **settings})
    command: list[object] = [sys.executable, "-m", "cairnbench.stream_peer", argument]
    # NumPy's idle threads would otherwise add to the process's CPU time.
    env = {"PYTHONPATH": str(BENCH), "OPENBLAS_NUM_THREADS": "1"}
    return stack.enter_context(converse(name, command, env))


def save_step(book: Runbook, step: Step, folder: Path) -> None:
    """Write the files that the contestants read."""
    ids = {"deletes": step.deletes, "inserts": step.inserts, "replaces": step.replaces}
    (folder / "ids.json").write_text(json.dumps({kind: v.tolist() for kind, v in ids.items()}))
    write_vecs(folder / "puts.fvecs", book.base[step.rows])
    write_vecs(folder / "query.fvecs", book.queries[step.asked])


def play(
    data: Dataset, book: Runbook, peers: list[str], threads: int, point_seconds: float
) -> Iterator[Round]:
    """Yield each round's figures. Only one contestant works at a time."""
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        players = {"cairn": start_cairn(stack, data, scratch, threads)}
        players |= {name: start_peer(stack, name, data, book, threads) for name in peers}
        for number, step in enumerate(book.steps):
            note(f"{data.name}: streaming: round {number} of {len(book.steps) - 1}")
            truth = book.truth(step, data.metric)
            save_step(book, step, scratch)
            write = {"write": str(scratch)}
            upkeep = {name: ask(write)["cpu_seconds"] for name, ask in players.items()}
            # Before the first build there is no snapshot for the writes to be the tail of.
            searched = players | ({BEFORE_BUILD: players["cairn"]} if number else {})
            lines = {name: Line(name, ask, truth, step.live_ids) for name, ask in searched.items()}
            points = time_in_turns(list(lines.values()), point_seconds)
            recall = lines["cairn"].measure(NO_BEAM)["recall"]
            live = len(step.live_ids)
            yield Round(live_rows=live, upkeep=upkeep, points=points, default_recall=recall)
