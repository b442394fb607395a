"""Write three rows with no Cairn package. First: cairn create points --dim 2"""

import os

import pyarrow as pa
from confluent_kafka import Producer

rows = pa.table({"id": [1, 2, 3], "vector": [[0.0, 1.0], [1.0, 0.0], [1.0, 1.0]], "tag": [*"abc"]})
producer = Producer({"bootstrap.servers": os.environ["CAIRN_KAFKA"], "enable.idempotence": True})
for row in rows.to_batches(max_chunksize=1):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, row.schema) as writer:
        writer.write_batch(row)
    # With the id as its key, librdkafka picks the partition that Cairn's clients do.
    value, key = sink.getvalue().to_pybytes(), str(row["id"][0])
    producer.produce("cairn.points", value, key, on_delivery=lambda e, _: print(e or "written"))
producer.flush()
