"""Gives a contestant a process of its own, since several libraries bring their own OpenMP."""

import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from pathlib import Path
from typing import TypeVar

from .dataset import BenchError

BENCH = Path(__file__).resolve().parent.parent

T = TypeVar("T")


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def in_new_process(name: str, call: Callable[[], T]) -> T:
    # Libraries print as they please, and standard output is for the tables.
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, initializer=os.dup2, initargs=(2, 1)) as process:
        try:
            return process.submit(call).result()
        except (BenchError, BrokenExecutor) as error:
            raise BenchError(f"{name}: {error}") from error
