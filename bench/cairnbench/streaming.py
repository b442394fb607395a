"""The streaming comparison: plays a runbook to Cairn and hnswlib, searching after each round."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import TypedDict

import numpy as np

from .curve import MAX_EFFORT, POINT_SECONDS, Point, efforts, fastest, sweep
from .dataset import Array, BenchError, Dataset, K, recall_of
from .players import CairnPlayer, Found, HnswlibPlayer
from .process import note
from .runbook import Runbook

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
    search: Callable[[int], Found]
    truth: Array
    live_ids: Array

    def measure(self, effort: int) -> Point:
        found, seconds = self.search(effort)
        if not np.isin(np.concatenate(found), self.live_ids).all():
            raise BenchError(f"{self.name} returned an id that is not live")
        recall = recall_of(found, self.truth)
        return Point(variant="", effort=effort, recall=recall, qps=len(found) / seconds)

    def sweep(self) -> list[Point]:
        ladder, min_qps = list(efforts(K, MAX_EFFORT, step=1.25)), len(self.truth) / POINT_SECONDS
        return sweep(lambda _, effort: self.measure(effort), [""], ladder, min_qps, TARGET)


def time_in_turns(lines: list[Line]) -> dict[str, list[Point]]:
    """Sweep each line to the target, and then time the last two points of each, in turns."""
    points = {line.name: line.sweep() for line in lines}
    deciding = {name: [p["effort"] for p in swept[-2:]] for name, swept in points.items()}
    for _ in range(TURNS):
        for line in lines:
            # This pass refills the caches, so that it does not matter which line went before.
            line.measure(deciding[line.name][0])
            points[line.name] += map(line.measure, deciding[line.name])
    return {name: fastest(timed) for name, timed in points.items()}


def play(data: Dataset, book: Runbook, peers: list[str], threads: int) -> Iterator[Round]:
    """Yield each round's figures. Only one contestant works at a time."""
    with ExitStack() as stack:
        cairn = CairnPlayer(stack, data, book, threads)
        players: dict[str, CairnPlayer | HnswlibPlayer] = {"cairn": cairn}
        players |= {name: HnswlibPlayer(data, book, REUSES_SLOTS[name], threads) for name in peers}
        for number, step in enumerate(book.steps):
            note(f"{data.name}: streaming: round {number} of {len(book.steps) - 1}")
            truth = book.truth(step, data.metric)
            # Cairn goes first, so that NumPy's threads are asleep before this process is timed.
            upkeep = {name: player.write(step) for name, player in players.items()}
            lines = [Line(name, p.search, truth, step.live_ids) for name, p in players.items()]
            # Before the first build there is no snapshot for the writes to be the tail of.
            if number:
                with_tail = partial(cairn.search, before_build=True)
                lines.append(Line(BEFORE_BUILD, with_tail, truth, step.live_ids))
            points, recall = time_in_turns(lines), lines[0].measure(NO_BEAM)["recall"]
            live = len(step.live_ids)
            yield Round(live_rows=live, upkeep=upkeep, points=points, default_recall=recall)
