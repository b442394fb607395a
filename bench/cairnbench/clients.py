"""Times the Python clients in turns with bare nats-py. `bench/pipeline clients` runs this."""

import argparse
import asyncio
import base64
import importlib.util
import json
import statistics
import sys
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

import nats

import cairn

from .dataset import Array, read_vecs

K = 10
QUERIES_PER_TURN = 300
SMALL_BATCH = 100

Turn = Callable[[], list[float]]
"""Runs once, and returns the seconds that each call took."""


def package_in(folder: Path) -> Any:
    spec = importlib.util.spec_from_file_location("baseline", folder / "cairn" / "__init__.py")
    if not spec or not spec.loader:
        raise ImportError(f"no package in {folder}")
    module = sys.modules["baseline"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def timed(call: Callable[[Any], object], arguments: list[Any]) -> list[float]:
    times = []
    for argument in arguments:
        start = time.perf_counter()
        call(argument)
        times.append(time.perf_counter() - start)
    return times


async def awaited(call: Callable[[Any], Awaitable[object]], arguments: list[Any]) -> list[float]:
    times = []
    for argument in arguments:
        start = time.perf_counter()
        await call(argument)
        times.append(time.perf_counter() - start)
    return times


def medians(turns: dict[str, Turn], rounds: int) -> dict[str, float]:
    """Warm each up and then alternate them, so that a slow spell costs them all alike."""
    times: dict[str, list[float]] = {name: [] for name in turns}
    for round in range(1 + rounds):
        for name, turn in turns.items():
            taken = turn()
            times[name] += taken if round else []
    return {name: statistics.median(taken) for name, taken in times.items()}


def singles(packages: dict[str, Any], name: str, queries: Array, rounds: int) -> None:
    some = list(queries[:QUERIES_PER_TURN])
    requests = ({"k": K, "vector": base64.b64encode(q).decode(), "timeout_ms": 29500} for q in some)
    bodies = [json.dumps(request, separators=(",", ":")).encode() for request in requests]
    subject = f"cairn.v1.{name}.search"
    with asyncio.Runner() as loop:
        bare = loop.run(nats.connect(cairn.Config().nats))
        if b'"hits"' not in loop.run(bare.request(subject, bodies[0], 30)).data:
            raise RuntimeError("the bare request was refused")
        opened: list[Any] = []

        def of(package: Any) -> dict[str, Turn]:
            waiting, plain, shared = (package.AsyncClient(name), *map(package.Client, [name] * 2))
            opened.append(waiting)

            async def in_a_loop() -> None:
                shared.status()

            loop.run(in_a_loop())
            return {
                "AsyncClient": lambda: loop.run(awaited(waiting.search, some)),
                "Client": lambda: timed(plain.search, some),
                "Client, shared": lambda: timed(shared.search, some),
            }

        turns: dict[str, Turn] = {
            "bare nats-py": lambda: loop.run(
                awaited(lambda b: bare.request(subject, b, 30), bodies)
            )
        }
        for label, package in packages.items():
            turns |= {label + kind: turn for kind, turn in of(package).items()}
        results = medians(turns, rounds)
        for connection in (bare, *opened):
            loop.run(connection.close())
    for label, seconds in results.items():
        print(f"  {label:24} p50 {1e3 * seconds:.3f} ms  {seconds / results['bare nats-py']:.2f}")


def batches(packages: dict[str, Any], name: str, queries: Array, rounds: int) -> None:
    def turn(package: Any, size: int) -> Turn:
        client = package.Client(name)
        parts = [queries[at : at + size] for at in range(0, len(queries) - size + 1, size)]
        return lambda: timed(client.search_many, parts)

    for size in (min(SMALL_BATCH, len(queries)), len(queries)):
        results = medians({label: turn(p, size) for label, p in packages.items()}, rounds)
        for label, seconds in results.items():
            print(f"  {label}search_many of {size}: {size / seconds:.0f} queries a second")


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("collection")
    parser.add_argument("set", type=Path)
    parser.add_argument("--turns", type=int, default=15)
    parser.add_argument("--baseline", default="")
    args = parser.parse_args()
    packages: dict[str, Any] = {"": cairn}
    if args.baseline:
        packages["baseline "] = package_in(Path(args.baseline))
    queries = read_vecs(args.set / "query.fvecs")
    print("\nPython")
    singles(packages, args.collection, queries, args.turns)
    batches(packages, args.collection, queries, args.turns)


if __name__ == "__main__":
    main()
