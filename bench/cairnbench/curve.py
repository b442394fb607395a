"""Recall against throughput: sweeping a setting, and reading a figure off the result."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypedDict

TARGETS = (0.95, 0.99)
ENOUGH = 0.995
MAX_EFFORT = 8192
# A sweep ends when a pass over the queries takes longer.
POINT_SECONDS = 4
# Added to the share of misses, so that a recall of 1 has a logarithm.
MISS_FLOOR = 0.0001


class Point(TypedDict):
    variant: str
    effort: int
    recall: float
    qps: float


def efforts(least: int, most: int, step: float = 1.35) -> Iterator[int]:
    effort = least
    while effort <= most:
        yield effort
        effort = max(effort + 1, round(effort * step))


def sweep(
    measure: Callable[[str, int], Point],
    variants: Iterable[str],
    ladder: list[int],
    min_qps: float,
    enough: float = ENOUGH,
) -> list[Point]:
    """Raise each variant's effort until more of it cannot add to the frontier."""
    points: list[Point] = []
    for variant in variants:
        misses = []
        for effort in ladder:
            point = measure(variant, effort)
            points.append(point)
            misses.append(1 - point["recall"])
            # Lossy codes cap recall, and then effort only costs time.
            capped = len(misses) > 3 and misses[-1] < 0.2 and misses[-1] > 0.9 * misses[-4]
            beaten = any(p["recall"] >= enough and p["qps"] >= point["qps"] for p in points)
            if beaten or capped or point["qps"] < min_qps:
                break
    return points


def fastest(points: Iterable[Point]) -> list[Point]:
    """Keep the best timing of each setting."""
    by_speed = sorted(points, key=lambda p: p["qps"])
    return list({(p["variant"], p["effort"]): p for p in by_speed}.values())


def frontier(points: Iterable[Point]) -> list[Point]:
    """Keep the points that no other beats on both counts, fastest first."""
    kept: list[Point] = []
    for point in sorted(points, key=lambda p: (-p["qps"], -p["recall"])):
        if not kept or point["recall"] > kept[-1]["recall"]:
            kept.append(point)
    return kept


def bracket(points: Iterable[Point], recall: float) -> list[Point]:
    """Return the one or two points that decide the throughput at recall; none if out of reach."""
    best = frontier(points)
    for i, point in enumerate(best):
        if point["recall"] >= recall:
            return best[max(0, i - 1) : i + 1]
    return []


def qps_at(points: Iterable[Point], recall: float) -> float | None:
    """Interpolate between the logarithms of throughput and of misses, which lie near a line.

    `cairn bench` does the same in Go. Both are tested against one table of cases.
    """
    around = bracket(points, recall)
    if len(around) < 2:
        return around[0]["qps"] if around else None
    low, high = around
    recalls = (low["recall"], recall, high["recall"])
    start, at, end = (math.log(1 + MISS_FLOOR - r) for r in recalls)
    return low["qps"] * math.pow(high["qps"] / low["qps"], (at - start) / (end - start))
