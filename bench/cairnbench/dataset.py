"""A benchmark set on disk: base.fvecs, query.fvecs, truth.ivecs and metric."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

K = 10
TRUTH_DEPTH = 100


class BenchError(Exception):
    """A failure that needs no traceback."""


def read_vecs(path: Path) -> Array:
    """Map an .fvecs or .ivecs file, in which every row starts with its length."""
    size = path.stat().st_size
    dim = int(np.fromfile(path, "<i4", 1)[0]) if size >= 4 else 0
    if dim <= 0 or size % (4 * dim + 4):
        raise BenchError(f"{path} is cut short, or is not an {path.suffix} file")
    dtype = "<i4" if path.suffix == ".ivecs" else "<f4"
    return np.memmap(path, dtype, "r").reshape(-1, dim + 1)[:, 1:]


def write_vecs(path: Path, rows: Array) -> None:
    dtype = "<i4" if path.suffix == ".ivecs" else "<f4"
    with path.open("wb") as out:
        for start in range(0, len(rows), 50_000):
            block = np.ascontiguousarray(rows[start : start + 50_000], dtype).view("<i4")
            np.insert(block, 0, rows.shape[1], axis=1).tofile(out)


def exact_neighbours(base: Array, queries: Array, metric: str) -> Array:
    """Find each query's nearest rows by a float64 scan."""
    base, queries = base.astype(np.float64), queries.astype(np.float64)
    if metric == "cosine":
        base /= np.linalg.norm(base, axis=1, keepdims=True)
    half_norms = np.einsum("ij,ij->i", base, base) / 2
    found = []
    for start in range(0, len(queries), 200):
        for scores in half_norms - queries[start : start + 200] @ base.T:
            top = np.argpartition(scores, TRUTH_DEPTH)[:TRUTH_DEPTH]
            found.append(top[np.lexsort((top, scores[top]))])
    return np.array(found, np.int32)


def recall_of(found: Sequence[Iterable[int]], truth: Array) -> float:
    """Return the share of the true ids that were found. Found may go round the queries again."""
    hits = sum(len(set(ids) & set(true)) for ids, true in zip(found, cycle(truth.tolist())))
    return hits / (int(truth.shape[1]) * len(found))


def write_set(
    folder: Path, base: Array, queries: Array, metric: str, truth: Array | None = None
) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    write_vecs(folder / "base.fvecs", base)
    write_vecs(folder / "query.fvecs", queries)
    if truth is None:
        truth = exact_neighbours(base, queries, metric)
    write_vecs(folder / "truth.ivecs", truth)
    # Written last: it marks the set as whole.
    (folder / "metric").write_text(metric + "\n")


@dataclass(frozen=True)
class Dataset:
    """A set as the peers see it: under cosine, rows and queries have unit length."""

    folder: Path

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def whole(self) -> bool:
        return (self.folder / "metric").exists()

    @property
    def metric(self) -> str:
        metric = (self.folder / "metric").read_text().strip()
        if metric not in ("l2", "cosine"):
            raise BenchError(f"{self.name}: the peers are set up for l2 and cosine, not {metric}")
        return metric

    @property
    def cosine(self) -> bool:
        return self.metric == "cosine"

    @property
    def dim(self) -> int:
        return int(read_vecs(self.folder / "query.fvecs").shape[1])

    def _vectors(self, name: str, count: int | None) -> Array:
        rows = np.array(read_vecs(self.folder / name)[:count], np.float32, order="C")
        if self.cosine:
            rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        return rows

    def base(self, count: int | None = None) -> Array:
        return self._vectors("base.fvecs", count)

    def queries(self, count: int | None = None) -> Array:
        return self._vectors("query.fvecs", count)

    def truth(self, count: int) -> Array:
        return np.array(read_vecs(self.folder / "truth.ivecs")[:count, :K])

    def fingerprint(self) -> str:
        """Tell apart sets of one name, so that a cached index is never used for other data."""
        rows = read_vecs(self.folder / "base.fvecs")
        sample = rows[:: max(1, len(rows) // 1000)].tobytes()
        return hashlib.sha256(f"{rows.shape} {self.cosine}".encode() + sample).hexdigest()[:12]
