"""How each library builds, saves and searches an index.

A library is imported only by the process that measures it: several bring their own OpenMP.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from .dataset import Array, Dataset, K

# More rows than this hardly move the leading axes.
PCA_ROWS = 20_000

# Takes an effort (a beam, or a number of lists) and all the queries. Returns K row numbers each.
Search = Callable[[int, Array], Any]


class Peer(ABC):
    package: ClassVar[str]
    least_effort: ClassVar[int] = K
    project: int = 0  # search on this many principal components

    def suits(self, data: Dataset) -> bool:
        return data.dim >= 2 * self.project

    @abstractmethod
    def build(self, data: Dataset, base: Array, folder: Path, threads: int) -> Callable[[], Any]:
        """Build an index. Returns the function that saves it in folder, which is not timed."""

    @abstractmethod
    def load(self, data: Dataset, folder: Path) -> dict[str, Search]:
        """Return one search for each value of the settings other than effort."""


@dataclass
class Hnswlib(Peer):
    package = "hnswlib"
    m: int = 16

    def new(self, data: Dataset) -> Any:
        import hnswlib

        return hnswlib.Index("ip" if data.cosine else "l2", data.dim)

    def empty(self, data: Dataset, capacity: int, reuse_slots: bool = False) -> Any:
        index = self.new(data)
        index.init_index(capacity, M=self.m, ef_construction=200, allow_replace_deleted=reuse_slots)
        return index

    def build(self, data: Dataset, base: Array, folder: Path, threads: int) -> Callable[[], Any]:
        index = self.empty(data, len(base))
        index.add_items(base, num_threads=threads)
        return partial(index.save_index, str(folder / "index"))

    def load(self, data: Dataset, folder: Path) -> dict[str, Search]:
        index = self.new(data)
        index.load_index(str(folder / "index"))

        def search(effort: int, queries: Array) -> Any:
            index.set_ef(effort)
            return index.knn_query(queries, K, num_threads=1)[0]

        return {"float32": search}


class Faiss(Peer):
    package = "faiss-cpu"

    @abstractmethod
    def new(self, rows: int, dim: int, metric: int) -> Any: ...

    def build(self, data: Dataset, base: Array, folder: Path, threads: int) -> Callable[[], Any]:
        import faiss

        metric = faiss.METRIC_INNER_PRODUCT if data.cosine else faiss.METRIC_L2
        index = self.new(len(base), data.dim, metric)
        index.train(base)
        index.add(base)
        return partial(faiss.write_index, index, str(folder / "index"))


class FaissHnsw(Faiss):
    def new(self, rows: int, dim: int, metric: int) -> Any:
        import faiss

        index = faiss.index_factory(dim, "HNSW16,SQ8,RFlat", metric)
        faiss.downcast_index(index.base_index).hnsw.efConstruction = 200
        return index

    def load(self, data: Dataset, folder: Path) -> dict[str, Search]:
        import faiss

        index = faiss.read_index(str(folder / "index"))

        def search(rescore: bool, effort: int, queries: Array) -> Any:
            walk = faiss.SearchParametersHNSW(efSearch=effort)
            if not rescore:
                return faiss.downcast_index(index.base_index).search(queries, K, params=walk)[1]
            both = faiss.IndexRefineSearchParameters(k_factor=2, base_index_params=walk)
            return index.search(queries, K, params=both)[1]

        return {"re-scored": partial(search, True), "8-bit": partial(search, False)}


@dataclass
class FaissIvfPq(Faiss):
    least_effort = 1
    project: int = 0

    def new(self, rows: int, dim: int, metric: int) -> Any:
        import faiss

        width = self.project or dim
        rotate = f"PCAR{width}," if self.project else ""
        blocks = width if width % 2 else width // 2
        # PCA centres the data, which keeps the order of distances but not of products.
        metric = faiss.METRIC_L2 if rotate else metric
        # Residual codes are more exact, but under l2 they need a table for every list.
        codes = f"PQ{blocks}x4fs" if metric == faiss.METRIC_L2 else f"PQ{blocks}x4fsr"
        index = faiss.index_factory(dim, f"{rotate}IVF{2 * math.isqrt(rows)},{codes},RFlat", metric)
        faiss.extract_index_ivf(index.base_index).cp.max_points_per_centroid = 100
        return index

    def load(self, data: Dataset, folder: Path) -> dict[str, Search]:
        import faiss

        index = faiss.read_index(str(folder / "index"))

        def search(factor: int, effort: int, queries: Array) -> Any:
            index.k_factor = factor
            faiss.extract_index_ivf(index.base_index).nprobe = effort
            return index.search(queries, K)[1]

        return {f"re-score {f * K}": partial(search, f) for f in (40, 20, 10, 5, 3)}


@dataclass
class SymphonyQG(Peer):
    package = "rabitqlib"
    degree: int

    def build(self, data: Dataset, base: Array, folder: Path, threads: int) -> Callable[[], Any]:
        from rabitqlib import SymqgIndex

        # On unit vectors the Euclidean order is the cosine order.
        index = SymqgIndex(data.dim, nbits=32, max_degree=self.degree, seed=1)
        index.add(base, num_threads=threads)
        return partial(index.save, folder / "index")

    def load(self, data: Dataset, folder: Path) -> dict[str, Search]:
        from rabitqlib import SymqgIndex

        index = SymqgIndex.load(folder / "index")
        return {"": lambda effort, queries: index.search(queries, K, effort, num_threads=1)[0]}


@dataclass
class ProjectedSymphonyQG(Peer):
    """Walks on principal components and re-scores on the originals, as Cairn may choose to."""

    package = "rabitqlib"
    project: int

    def build(self, data: Dataset, base: Array, folder: Path, threads: int) -> Callable[[], Any]:
        from rabitqlib import SymqgIndex

        sample = base[:: max(1, len(base) // PCA_ROWS)]
        axes = np.linalg.eigh(np.cov(sample.T))[1][:, -self.project :].astype(np.float32)
        index = SymqgIndex(self.project, nbits=32, max_degree=32, seed=1)
        index.add(base @ axes, num_threads=threads)

        def save() -> None:
            index.save(folder / "index")
            np.save(folder / "axes.npy", axes)

        return save

    def load(self, data: Dataset, folder: Path) -> dict[str, Search]:
        import faiss
        from rabitqlib import SymqgIndex

        index, axes = SymqgIndex.load(folder / "index"), np.load(folder / "axes.npy")
        originals = faiss.IndexFlatL2(data.dim)
        originals.add(data.base())

        def search(rescore: int, effort: int, queries: Array) -> Any:
            found = index.search(queries @ axes, rescore, effort, num_threads=1)[0]
            ids = np.ascontiguousarray(found, np.int64)
            ids[ids >= originals.ntotal] = -1  # a place that the walk did not fill
            true = np.full(ids.shape, np.inf, np.float32)
            asked, distances, labels = map(faiss.swig_ptr, (queries, true, ids))
            originals.compute_distance_subset(len(queries), asked, rescore, distances, labels)
            return np.take_along_axis(ids, np.argpartition(true, K)[:, :K], axis=1)

        return {f"re-score {n}": partial(search, n) for n in (200, 100, 50, 30, 20, 15)}


class Scann(Peer):
    package = "scann"
    least_effort = 1

    def build(self, data: Dataset, base: Array, folder: Path, threads: int) -> Callable[[], Any]:
        from scann import scann_ops_pybind as scann

        plan = scann.builder(base, K, "dot_product" if data.cosine else "squared_l2")
        plan.set_n_training_threads(threads)
        plan.tree(2 * math.isqrt(len(base)), 1, spherical=data.cosine, quantize_centroids=True)
        plan.score_ah(2, anisotropic_quantization_threshold=0.2 if data.cosine else math.nan)
        return partial(plan.reorder(100).build().serialize, str(folder), relative_path=True)

    def load(self, data: Dataset, folder: Path) -> dict[str, Search]:
        from scann import scann_ops_pybind as scann

        index = scann.load_searcher(str(folder))

        def search(rescore: int, effort: int, queries: Array) -> Any:
            return index.search_batched(queries, K, rescore, effort)[0]

        return {f"re-score {n}": partial(search, n) for n in (400, 200, 100, 50, 30)}


PEERS: dict[str, Peer] = {
    "hnswlib": Hnswlib(),
    "hnswlib-32": Hnswlib(32),
    "hnswlib-48": Hnswlib(48),
    "faiss-hnsw": FaissHnsw(),
    "faiss-ivfpq": FaissIvfPq(),
    "faiss-ivfpq-pca": FaissIvfPq(project=128),
    "symqg-32": SymphonyQG(32),
    "symqg-64": SymphonyQG(64),
    "symqg-pca64": ProjectedSymphonyQG(64),
    "symqg-pca128": ProjectedSymphonyQG(128),
    "scann": Scann(),
}
