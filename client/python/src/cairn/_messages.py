"""Routes checked rows to partitions, and makes Kafka's keys and values of them."""

import json
import zlib
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa

from ._tables import BEFORE
from ._types import Page, Status

# As the offset of a conditional delete, this takes out whatever came earlier in its partition.
ANY_OFFSET = 2**63 - 1


def home(id: str, partitions: int) -> int:
    return zlib.crc32(id.encode()) % partitions


def _shares(rows: Any, partitions: Any) -> Iterator[tuple[int, Any]]:
    """Yield each of the rows' partitions with its rows, in their order."""
    for partition in np.unique(partitions):
        yield int(partition), rows.filter(partitions == partition)


def route(rows: Any, partitions: int, topic_partitions: int) -> Iterator[tuple[int, Any]]:
    """Share rows among the collection's partitions, by id. The topic may have gained more.

    Another producer may have written an id to any partition, and between partitions only clocks
    decide. So a delete also goes to each of the others, where it takes out what came before it.
    """
    homes = np.array([home(id, partitions) for id in rows["id"].to_pylist()])
    yield from _shares(rows, homes)
    if "_deleted" in rows.column_names:
        deleted = np.asarray(rows["_deleted"])
        for partition in range(topic_partitions):
            if ids := rows["id"].filter(deleted & (homes != partition)):
                yield partition, pa.table({"id": ids, BEFORE: np.full(len(ids), ANY_OFFSET)})


def route_listed(page: Page, partitions: int, all: bool) -> Iterator[tuple[int, Any]]:
    """Yield the deletes of a page's rows as they were listed, which spare any later version.

    Each goes to the partition that has its row, so that no clock has a say. If all rows are to go,
    it does not matter which version does, and a plain delete serves.
    """
    places = [home(r.id, partitions) if r.partition is None else r.partition for r in page]
    plain = np.array([all and row.partition is None for row in page])
    before = pa.array([page.offsets.get(place, 0) for place in places], pa.int64(), mask=plain)
    rows = pa.table({"id": [row.id for row in page], "_deleted": plain, BEFORE: before})
    return _shares(rows, np.array(places))


def messages(rows: Any, limit: int) -> Iterator[bytes]:
    """Encode rows in order, as Arrow streams of at most limit bytes unless one row is larger."""
    step = max(1, int(0.97 * limit * len(rows) / max(1, rows.nbytes)))
    for start in range(0, len(rows), step):
        part = rows.slice(start, step)
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, part.schema) as writer:
            writer.write_table(part)
        if sink.tell() <= limit or len(part) == 1:
            yield sink.getvalue().to_pybytes()
        else:
            yield from messages(part.slice(0, len(part) // 2), limit)
            yield from messages(part.slice(len(part) // 2), limit)


def _not_json(constant: str) -> NoReturn:
    raise ValueError(constant)


def _is_misread(id: str) -> bool:
    """Report whether ingest would take an id's text, as a key, for some serializer's output."""
    is_binary = any(c < " " and c not in "\t\n\r" for c in id)
    if id.startswith(("\0", '{"')) or (is_binary and len(id.encode()) in (4, 8)):
        return True
    if not id.lstrip(" \t\r\n").startswith(("{", '"')):
        return id.startswith("Struct{") and id.endswith("}") and "=" in id
    try:
        json.loads(id, parse_constant=_not_json)
    except ValueError:
        return False
    return True


def key_of(id: str, id_column: str) -> bytes:
    """Return the key that stands for an id. Compaction needs every client to give the same."""
    if not _is_misread(id):
        return id.encode()
    # Under "id", this would pass for a MongoDB key, which holds Extended JSON.
    key = id if not id_column and id.startswith('{"$') else {id_column or "id": id}
    return json.dumps(key, ensure_ascii=False, separators=(",", ":")).encode()


def records(rows: Any, status: Status, limit: int) -> Iterator[tuple[bytes | None, bytes | None]]:
    """Yield keys and values. In a keyed collection each is one row, or a tombstone."""
    names = rows.column_names
    if "," in status.id_column:  # under "id", a composite key would be made again from its parts
        rows = rows.rename_columns({"id": status.id_column})
    if not status.keyed:
        yield from ((None, value) for value in messages(rows, limit))
        return
    marks = rows.select([name for name in names if name in ("_deleted", BEFORE)]).to_pylist()
    for i, (id, mark) in enumerate(zip(rows[names.index("id")].to_pylist(), marks, strict=True)):
        key = key_of(id, status.id_column)
        if mark.get(BEFORE) is not None:  # under the row's key, compaction would drop a kept row
            key += f"\n{BEFORE}={mark[BEFORE]}".encode()
        yield key, None if mark.get("_deleted") else next(messages(rows.slice(i, 1), limit))
