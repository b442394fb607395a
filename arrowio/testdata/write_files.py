"""Write files with pyarrow, pandas, Polars and NumPy for python_test.go to read.

    write_files.py DIR

Each folder made in DIR but odd/ holds want.jsonl, and files that must all load as those rows.
Those named .arrows are valid Kafka messages too.
DIR/exports holds Cairn's own exports; each library reads them and saves them again there.
"""

import datetime as dt
import decimal
import json
import random
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather as feather
import pyarrow.parquet as pq
import pyarrow.parquet.encryption as encryption

ROWS, DIM = 300, 24
Row = dict[str, Any]

# Every type holds these values exactly, float16's subnormals among them.
MATRIX = np.random.default_rng(1).normal(size=(ROWS, DIM)).astype("float16").astype("float32")
MATRIX[0, :3] = 2.0**-24, -(2.0**-15), 65504
PLAIN = [{"id": 2**62 + i, "vector": v} for i, v in enumerate(MATRIX.tolist())]
NUMBERED = [{"id": i, "vector": v} for i, v in enumerate(MATRIX.tolist())]
SIMPLE = [
    row
    | {
        "colour": ["red", "grün", 'a "long", quoted\nstring'][i % 3] if i % 7 else None,
        "price": i / 4 if i % 5 else None,
        "stock": i - 9,
        "sale": i % 2 == 0,
    }
    for i, row in enumerate(PLAIN)
]
RICH = [
    row
    | {
        "tags": [None, [], ["a"], ["b", "longer than twelve bytes"]][i % 4],
        "seen": dt.datetime(1969, 12, 31, tzinfo=dt.UTC) + dt.timedelta(hours=i, milliseconds=7),
    }
    for i, row in enumerate(SIMPLE)
]


def folder(name: str, rows: list[Row]) -> Path:
    path = Path(sys.argv[1], name)
    path.mkdir()
    lines = (json.dumps(row, default=lambda t: {"$date": t.isoformat()}) for row in rows)
    (path / "want.jsonl").write_text("\n".join(lines))
    return path


def write_ipc(path: Path, table: Any, **options: Any) -> None:
    new = pa.ipc.new_file if path.suffix == ".arrow" else pa.ipc.new_stream
    with new(path, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, max_chunksize=128)


def recast(table: Any, **types: Any) -> Any:
    for name, type_ in types.items():
        column = pa.array(table[name].to_pylist(), type_)
        table = table.set_column(table.schema.get_field_index(name), name, column)
    return table


def write_old_lz4(path: Path, new: Path) -> None:
    """Relabel LZ4_RAW, codec 7, as codec 5, under which some writers put the same blocks."""
    data = new.read_bytes()
    footer = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    path.write_bytes(data[:footer] + data[footer:].replace(b"\x15\x0e\x16", b"\x15\x0a\x16"))
    assert path.read_bytes() != data
    assert pq.read_table(path).equals(pq.read_table(new))


def typed_files() -> None:
    path = folder("typed", RICH)
    table = pa.Table.from_pylist(RICH)
    half = recast(table, vector=pa.list_(pa.float16(), DIM), seen=pa.timestamp("ms", "Asia/Tokyo"))
    large = recast(
        table,
        vector=pa.large_list(pa.float32()),
        colour=pa.large_string(),
        tags=pa.large_list(pa.large_string()),
    )
    views = recast(table, colour=pa.string_view(), tags=pa.list_(pa.string_view()))
    coded = recast(table, colour=pa.dictionary(pa.int8(), pa.string()), stock=pa.int16())
    sliced = pa.concat_tables([table.slice(0, 3), table]).combine_chunks().slice(3)
    forms = {"half": half, "large": large, "views": views, "coded": coded, "sliced": sliced}
    for name, form in forms.items():
        pq.write_table(form, path / f"{name}.parquet", row_group_size=128)
        for codec in (None, "lz4", "zstd"):
            write_ipc(path / f"{name}-{codec}.arrow", form, compression=codec)
            write_ipc(path / f"{name}-{codec}.arrows", form, compression=codec)
    write_ipc(path / "list-view.arrows", recast(table, vector=pa.list_view(pa.float32())))
    write_ipc(path / "zstd-22.arrows", table, compression=pa.Codec("zstd", 22))
    feather.write_feather(table, path / "pyarrow.feather")
    for codec in ("none", "gzip", "brotli", "lz4", "zstd"):
        for version in ("1.0", "2.0"):
            file = path / f"{codec}-{version}.parquet"
            pq.write_table(
                table, file, compression=codec, data_page_version=version, data_page_size=2000
            )
    pq.write_table(table, path / "spark.parquet", flavor="spark", use_compliant_nested_type=False)
    pq.write_table(
        half,
        path / "encodings.parquet",
        use_dictionary=False,
        write_page_checksum=True,
        column_encoding={
            "id": "DELTA_BINARY_PACKED",
            "colour": "DELTA_BYTE_ARRAY",
            "price": "BYTE_STREAM_SPLIT",
            "vector.list.element": "BYTE_STREAM_SPLIT",
        },
    )

    frame = pd.DataFrame(RICH).assign(vector=list(MATRIX)).astype({"colour": "category"})
    frame.to_parquet(path / "pandas.parquet")
    frame.to_feather(path / "pandas.feather")
    frame.set_index("id").to_parquet(path / "pandas-id-index.parquet")
    frame.set_axis(np.arange(ROWS) ** 2).to_parquet(path / "pandas-filtered.parquet")

    lists = pl.DataFrame(RICH).rename({"id": "ID", "vector": "Embedding"})
    casts = {"Embedding": pl.Array(pl.Float32, DIM), "colour": pl.Categorical()}
    arrays = lists.with_columns(pl.col(name).cast(type_) for name, type_ in casts.items())
    compressions: list[Literal["uncompressed", "lz4", "zstd"]] = ["uncompressed", "lz4", "zstd"]
    for name, df in {"lists": lists, "arrays": arrays}.items():
        for c in compressions:
            df.write_parquet(path / f"polars-{name}-{c}.parquet", compression=c)
            df.write_ipc(path / f"polars-{name}-{c}.arrow", compression=c)
            df.write_ipc_stream(path / f"polars-{name}-{c}.ipc", compression=c)
        df.lazy().sink_ipc(path / f"polars-{name}-sunk.arrow")
    exact = arrays.rename({"ID": "id", "Embedding": "vector"})
    exact.write_ipc_stream(path / "polars.arrows", compression="zstd")
    pd.DataFrame(RICH).to_csv(path / "pandas-lists.csv")


def rare_types() -> None:
    key, day = uuid.UUID(int=2**127 + 5), dt.datetime(2024, 2, 29, tzinfo=dt.UTC)
    fields = {"big": 2**64 - 1, "word": 2**32 - 1, "cost": -12.5, "day": day, "meta.lang": "en"}
    fields |= {"meta.parts": [{"n": 1}], "pairs.k": "v"}
    path = folder("rare", [{"id": str(key), "vector": [-1, 2]} | fields])
    columns = {
        "id": pa.array([key.bytes], pa.uuid()),
        "features": pa.array([[-1, 2]], pa.list_(pa.int8())),
        "big": pa.array([2**64 - 1], pa.uint64()),
        "word": pa.array([2**32 - 1], pa.uint32()),
        "cost": [decimal.Decimal("-12.50")],
        "day": [day.date()],
        "meta": [{"lang": "en", "raw": b"x", "parts": [{"n": 1}]}],
        "pairs": pa.array([[("k", "v")]], pa.map_(pa.string(), pa.string())),
        "took": [dt.time(1)],
        "nothing": [None],
    }
    write_ipc(path / "rare.arrow", pa.table(columns))
    pq.write_table(pa.table(columns), path / "rare.parquet")


def nested_types() -> None:
    rng = random.Random(2)

    def maybe(make: Callable[[], Any]) -> Any:
        return None if rng.random() < 0.2 else make()

    def some(make: Callable[[], Any]) -> Any:
        return maybe(lambda: [maybe(make) for _ in range(rng.randrange(4))])

    def part() -> Row:
        inner = maybe(lambda: {"on": maybe(lambda: rng.random() < 0.5)})
        return {"n": maybe(lambda: rng.randrange(9)), "tags": some(lambda: "x"), "inner": inner}

    rows = [
        row
        | {
            "rating": maybe(lambda: rng.randrange(50) / 10),
            "groups": some(lambda: rng.randrange(99)),
            "grid": some(lambda: some(lambda: rng.randrange(50) / 10)),
            "parts": some(part),
            "meta": maybe(lambda: {"part": maybe(part), "parts": some(part)}),
        }
        for row in PLAIN
    ]
    path = folder("nested", rows)
    narrow = {"rating": pa.float32(), "grid": pa.list_(pa.list_(pa.float32()))}
    table = recast(pa.Table.from_pylist(rows), **narrow)
    write_ipc(path / "pyarrow.arrows", table)
    pq.write_table(table, path / "pyarrow.parquet", row_group_size=128, data_page_size=200)
    pq.write_table(table, path / "old-lists.parquet", use_compliant_nested_type=False)
    pl.DataFrame(table).write_parquet(path / "polars.parquet")
    pl.DataFrame(table).write_ipc_stream(path / "polars.arrows")


def text_files() -> None:
    path = folder("text", SIMPLE)
    frame = pd.DataFrame(SIMPLE)
    frame.to_csv(path / "lists.csv.gz")
    frame.to_csv(path / "excel.csv", sep=";", decimal=",", encoding="cp1252", lineterminator="\r\n")
    frame.to_csv(path / "utf-16.tsv", sep="\t", encoding="utf-16", index=False)
    with np.printoptions(precision=12):
        frame.assign(vector=list(MATRIX)).to_csv(path / "arrays.csv")
    frame.assign(vector=[list(v) for v in MATRIX]).to_csv(path / "scalars.csv")
    wide = frame.drop(columns="vector").join(pd.DataFrame(MATRIX).add_prefix("dim_"))
    wide.to_csv(path / "wide.csv")
    wide.to_csv(path / "wide-commas.csv", sep=";", decimal=",", encoding="utf-8-sig")
    wide.to_parquet(path / "wide.parquet")
    for orient in ("records", "columns", "index"):
        frame.to_json(path / f"{orient}.json", orient=orient, double_precision=15)
    frame.to_json(path / "lines.jsonl", orient="records", lines=True, double_precision=15)
    pl.DataFrame(SIMPLE).write_json(path / "polars.json")
    pl.DataFrame(SIMPLE).write_ndjson(path / "polars.ndjson")
    pl.from_pandas(wide).write_csv(path / "polars.csv")
    (path / "indented.json").write_text(json.dumps(SIMPLE, indent=2))


def matrices() -> None:
    path = folder("matrices", NUMBERED)
    for name, dtype in {"half": "<f2", "single": "<f4", "double": "<f8"}.items():
        np.save(path / f"{name}.npy", MATRIX.astype(dtype))
        np.save(path / f"{name}-fortran.npy", np.asfortranarray(MATRIX.astype(dtype)))
    with (path / "version-3.npy").open("wb") as file:
        np.lib.format.write_array(file, MATRIX, version=(3, 0))
    np.savetxt(path / "savetxt.txt", MATRIX)
    np.savetxt(path / "savetxt.csv", MATRIX, delimiter=",")
    pd.DataFrame(MATRIX).to_csv(path / "pandas.csv")
    pd.DataFrame(MATRIX).to_csv(path / "pandas-no-index.csv", index=False)
    pd.DataFrame(MATRIX).to_parquet(path / "pandas.parquet")
    pl.DataFrame(MATRIX).write_parquet(path / "polars.parquet")
    tensors = pa.FixedShapeTensorArray.from_numpy_ndarray(MATRIX)
    table = pa.table({"id": range(ROWS), "vector": tensors})
    write_ipc(path / "tensors.arrows", table)
    pq.write_table(table, path / "tensors.parquet")


def wrapped_vectors() -> None:
    path = folder(
        "wrapped", [{"id": i, "vector": v} for i, v in enumerate([[1, 2], [0, 4], [0, 0]])]
    )
    members = {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32())}
    udt = pa.struct(members | {"values": pa.list_(pa.float64())})
    spark = pa.array([(1, None, None, [1, 2]), (0, 2, [1], [4]), (0, 2, [], [])], udt)
    for name, vectors in {"spark": spark, "batches": [[[1.0, 2]], [[0, 4]], [[0, 0]]]}.items():
        table = pa.table({"id": range(3), "features": vectors})
        write_ipc(path / f"{name}.arrow", table)
        pq.write_table(table, path / f"{name}.parquet")


class PlainKeys(encryption.KmsClient):
    def __init__(self, _: Any) -> None:
        super().__init__()

    def wrap_key(self, key: bytes, _: str) -> str:
        return key.hex()


def odd_files() -> None:
    """Write files that need a flag, or that are refused."""
    path = Path(sys.argv[1], "odd")
    path.mkdir()
    frame = pd.DataFrame({"embedding": [[1.0], [2.0], [3.0]]})
    frame.set_axis([1001, 1005, 1002]).to_parquet(path / "index.parquet")
    frame.to_json(path / "split.json", orient="split")
    frame.to_parquet(path / "lz4.parquet", compression="lz4")
    write_old_lz4(path / "old-lz4.parquet", path / "lz4.parquet")
    frame[1:].to_parquet(path / "range.parquet")
    pq.write_table(pa.table({"embedding": [[[1.0], [2.0]], [[3.0]]]}), path / "tokens.parquet")
    gaps = pa.table({"vector": [None, [], [None, 1.0], [1.0, None], [2.0]]})
    pq.write_table(gaps, path / "gaps.parquet")
    table = pa.table({"id": [1], "vector": [[1.0]]})
    for name, plain in {"encrypted": False, "signed": True}.items():
        keys = encryption.EncryptionConfiguration(
            "footer", column_keys={"column": ["id"]}, plaintext_footer=plain, double_wrapping=False
        )
        factory, server = encryption.CryptoFactory(PlainKeys), encryption.KmsConnectionConfig()
        properties = factory.file_encryption_properties(server, keys)
        pq.write_table(table, path / f"{name}.parquet", encryption_properties=properties)


def exports() -> None:
    path = Path(sys.argv[1], "exports")
    pq.write_table(feather.read_table(path / "cairn.arrow"), path / "pyarrow.parquet")
    feather.write_feather(pq.read_table(path / "cairn.parquet"), path / "pyarrow.arrow")
    pd.read_parquet(path / "cairn.parquet").to_parquet(path / "pandas.parquet")
    pl.read_parquet(path / "cairn.parquet").write_ipc(path / "polars.arrow")
    pl.read_ipc(path / "cairn.arrow").write_parquet(path / "polars.parquet")


if __name__ == "__main__":
    folders = (typed_files, rare_types, nested_types, text_files, matrices, wrapped_vectors)
    for write in (*folders, odd_files, exports):
        write()
