"""Write three rows with no Cairn package. First: cairn create points --dim 2"""

import os

import pyarrow as pa
from confluent_kafka import Producer

rows = pa.table({"id": [1, 2, 3], "vector": [[0.0, 1.0], [1.0, 0.0], [1.0, 1.0]], "tag": [*"abc"]})
sink = pa.BufferOutputStream()
with pa.ipc.new_stream(sink, rows.schema) as writer:
    writer.write_table(rows)
producer = Producer({"bootstrap.servers": os.environ["CAIRN_KAFKA"], "enable.idempotence": True})
message = sink.getvalue().to_pybytes()
producer.produce("cairn.points", message, on_delivery=lambda error, _: print(error or "written"))
producer.flush()
