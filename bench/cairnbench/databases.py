"""How each vector database is started, loaded, searched and written to, as its Python users would.

A database is imported only by the process that measures it.
"""

import os
import socket
import subprocess
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

from .dataset import Array, BenchError, K

NAME = "bench"
# Every graph gets the same settings: the defaults of Chroma and Qdrant. The others' build slower.
M, EF_CONSTRUCTION = 16, 100
# The most rows that all of them take in one call.
LOAD_ROWS = 1000
PATIENCE, POLL = 600, 0.02


def polls(waiting_for: str) -> Iterator[None]:
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        yield
        time.sleep(POLL)
    raise BenchError(f"gave up waiting for {waiting_for}")


class Database(ABC):
    """A new and empty collection under cosine, in a folder. A row's id is its number."""

    in_process: ClassVar[bool] = True
    tuned: ClassVar[bool] = True  # to the least effort that gives the recall
    effort = K

    @abstractmethod
    def __init__(self, folder: Path, dim: int) -> None: ...

    @abstractmethod
    def put(self, ids: list[int], vectors: Array) -> None:
        """Write rows, replacing any that have their ids. It may be called beside searches."""

    @abstractmethod
    def index(self) -> None:
        """Return once every row is in the index."""

    @abstractmethod
    def search(self, query: Array) -> list[int]: ...

    @abstractmethod
    def close(self) -> None: ...

    def load(self, base: Array) -> None:
        for start in range(0, len(base), LOAD_ROWS):
            rows = base[start : start + LOAD_ROWS]
            self.put(list(range(start, start + len(rows))), rows)

    def set_effort(self, effort: int) -> None:
        self.effort = effort


class Cairn(Database):
    in_process = False

    def __init__(self, folder: Path, dim: int) -> None:
        import cairn

        self.db = cairn.local(folder)
        self.writer = self.db.create(NAME, dim=dim, metric="cosine")
        # As in the other server, searches come from a client that is not waiting for a write.
        self.reader = cairn.Client(NAME, self.db.config)

    def load(self, base: Array) -> None:
        self.writer.put(range(len(base)), base)

    def put(self, ids: list[int], vectors: Array) -> None:
        self.writer.put(ids, vectors)

    def index(self) -> None:
        for _ in polls("Cairn's build"):
            if self.writer.status().tail_rows == 0:
                return

    def search(self, query: Array) -> list[int]:
        return [int(hit.id) for hit in self.reader.search(query, K, beam=self.effort)]

    def close(self) -> None:
        self.reader.close()
        self.db.close()


class DefaultCairn(Cairn):
    """What a user gets who sets nothing: Cairn chooses the effort."""

    tuned = False

    def search(self, query: Array) -> list[int]:
        return [int(hit.id) for hit in self.reader.search(query, K)]


class Chroma(Database):
    in_process = False

    def __init__(self, folder: Path, dim: int) -> None:
        self.folder = folder
        graph = {"space": "cosine", "max_neighbors": M, "ef_construction": EF_CONSTRUCTION}
        self.rows = self.start().create_collection(
            NAME, configuration={"hnsw": graph}, embedding_function=None
        )

    def start(self) -> Any:
        import chromadb

        host = "127.0.0.1"
        with socket.create_server((host, 0)) as free:
            port = free.getsockname()[1]
        program = Path(sys.executable).with_name("chroma")
        self.server = subprocess.Popen(
            [program, "run", "--path", self.folder, "--host", host, "--port", str(port)],
            env=os.environ | {"ANONYMIZED_TELEMETRY": "False"},
            stdout=subprocess.DEVNULL,
        )
        for _ in polls("Chroma's server"):
            if self.server.poll() is not None:
                raise BenchError(f"Chroma's server ended with status {self.server.returncode}")
            with socket.socket() as probe:
                if probe.connect_ex((host, port)) == 0:
                    break
        settings = chromadb.Settings(anonymized_telemetry=False)
        return chromadb.HttpClient(host, port, settings=settings)

    def put(self, ids: list[int], vectors: Array) -> None:
        self.rows.upsert(list(map(str, ids)), vectors)

    def index(self) -> None:
        """It links rows in as they are written."""

    def set_effort(self, effort: int) -> None:
        self.rows.modify(configuration={"hnsw": {"ef_search": effort}})
        self.close()  # a loaded index keeps the setting that it was loaded with
        self.rows = self.start().get_collection(NAME, embedding_function=None)

    def search(self, query: Array) -> list[int]:
        found = self.rows.query(query[None], n_results=K, include=["distances"])
        return list(map(int, found["ids"][0]))

    def close(self) -> None:
        self.server.terminate()
        self.server.wait()


class Lance(Database):
    def __init__(self, folder: Path, dim: int) -> None:
        import lancedb
        import pyarrow as pa

        schema = pa.schema({"id": pa.int64(), "vector": pa.list_(pa.float32(), dim)})
        self.table = lancedb.connect(folder).create_table(NAME, schema=schema)

    def rows(self, ids: list[int], vectors: Array) -> Any:
        import pyarrow as pa

        column = pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])
        return pa.table({"id": ids, "vector": column})

    def load(self, base: Array) -> None:
        self.table.add(self.rows(list(range(len(base))), base))

    def put(self, ids: list[int], vectors: Array) -> None:
        merge = self.table.merge_insert("id").when_matched_update_all()
        merge.when_not_matched_insert_all().execute(self.rows(ids, vectors))

    def index(self) -> None:
        from lancedb.index import BTree, HnswSq

        graph = HnswSq("cosine", num_partitions=1, m=M, ef_construction=EF_CONSTRUCTION)
        self.table.create_index("vector", config=graph)
        self.table.create_index("id", config=BTree())  # or each write would scan the ids

    def search(self, query: Array) -> list[int]:
        asked = self.table.search(query).distance_type("cosine").ef(self.effort).limit(K)
        return list(asked.select(["id", "_distance"]).to_arrow()["id"].to_pylist())

    def close(self) -> None:
        """It holds nothing open."""


class QdrantEdge(Database):
    def __init__(self, folder: Path, dim: int) -> None:
        import qdrant_edge

        self.api = api = qdrant_edge
        graph = api.HnswIndexConfig(M, EF_CONSTRUCTION, full_scan_threshold=10_000)
        config = api.EdgeConfig(api.EdgeVectorParams(dim, api.Distance.Cosine), hnsw_config=graph)
        self.shard = api.EdgeShard.create(str(folder), config)

    def put(self, ids: list[int], vectors: Array) -> None:
        points = list(map(self.api.Point, ids, vectors.tolist()))
        self.shard.update(self.api.UpdateOperation.upsert_points(points))

    def index(self) -> None:
        self.shard.optimize()

    def search(self, query: Array) -> list[int]:
        nearest, effort = self.api.Query.Nearest(query.tolist()), self.api.SearchParams(self.effort)
        request = self.api.SearchRequest(nearest, K, params=effort)
        return [point.id for point in self.shard.search(request)]

    def close(self) -> None:
        self.shard.close()


class Zvec(Database):
    def __init__(self, folder: Path, dim: int) -> None:
        import zvec

        self.api = zvec
        graph = zvec.HnswIndexParam(zvec.MetricType.COSINE, M, EF_CONSTRUCTION)
        column = zvec.VectorSchema("vector", zvec.DataType.VECTOR_FP32, dim, index_param=graph)
        schema = zvec.CollectionSchema(NAME, vectors=column)
        self.rows = zvec.create_and_open(str(folder / NAME), schema)

    def put(self, ids: list[int], vectors: Array) -> None:
        pairs = zip(ids, vectors.tolist(), strict=True)
        docs = [self.api.Doc(str(id), vectors={"vector": v}) for id, v in pairs]
        if refused := [status for status in self.rows.upsert(docs) if not status.ok()]:
            raise BenchError(f"zvec refused a row: {refused[0]}")

    def index(self) -> None:
        self.rows.optimize()

    def search(self, query: Array) -> list[int]:
        asked = self.api.Query("vector", vector=query, param=self.api.HnswQueryParam(self.effort))
        return [int(doc.id) for doc in self.rows.query(asked, topk=K, output_fields=[])]

    def close(self) -> None:
        self.rows.close()


DATABASES: dict[str, type[Database]] = {
    "cairn": Cairn,
    "cairn-default": DefaultCairn,
    "chroma": Chroma,
    "lancedb": Lance,
    "qdrant-edge": QdrantEdge,
    "zvec": Zvec,
}
