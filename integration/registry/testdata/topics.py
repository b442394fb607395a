"""Serialize messages with Confluent's serializers, and print them with the rows that they mean.

Usage: topics.py REGISTRY_URL < DESCRIPTORS, where those are of the .proto files and their imports.
"""

import base64
import json
import struct
import sys
from datetime import UTC, date, datetime, time
from decimal import Decimal
from uuid import UUID

from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    header_schema_id_serializer,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext, StringSerializer
from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory

registry = SchemaRegistryClient({"url": sys.argv[1]})
pool = descriptor_pool.DescriptorPool()
for file in descriptor_pb2.FileDescriptorSet.FromString(sys.stdin.buffer.read()).file:
    pool.Add(file)

NOON = datetime(2024, 1, 8, 12, 0, 0, 250000, UTC)
AT_NOON, AT_MIDNIGHT = {"$date": "2024-01-08T12:00:00.25Z"}, {"$date": "2024-01-08T00:00:00Z"}
DAYS, MILLIS = 19730, 1704715200250
AN_ID = "a0000000-0000-4000-8000-000000000001"


class Topic:
    """A topic's messages, the options of its collection, and the rows that this must come to."""

    def __init__(self, name, conf):
        self.name, self.conf = name, conf | {"subject.name.strategy.type": "TOPIC"}
        self.options, self.messages, self.rows = {}, [], {}

    def avro(self, schema, *references):
        schema = Schema(json.dumps(schema), "AVRO", list(references))
        return AvroSerializer(registry, schema, conf=self.conf)

    def json(self, schema, *references):
        schema = Schema(json.dumps(schema), "JSON", list(references))
        return JSONSerializer(schema, registry, conf=self.conf)

    def protobuf(self, name):
        kind = message_factory.GetMessageClass(pool.FindMessageTypeByName(name))
        write = ProtobufSerializer(kind, registry, self.conf)
        return lambda value, context: write(json_format.ParseDict(value, kind()), context)

    def send(self, key=None, value=None):
        """Take each as a serializer and what it is to write, or None."""
        headers, message = [], {}
        for field, part in (MessageField.KEY, key), (MessageField.VALUE, value):
            if part:
                data = part[0](part[1], SerializationContext(self.name, field, headers))
                message[field.value] = encoded(data)
        message["headers"] = [{"key": name, "value": encoded(data)} for name, data in headers]
        self.messages.append(message)

    def want(self, row_id, vector, fields=None):
        self.rows[row_id] = {"vector": vector} | (fields or {})


def encoded(data):
    return base64.b64encode(data).decode()


def record(name, /, **fields):
    members = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": members}


def array(items):
    return {"type": "array", "items": items}


def logical(kind, name, /, **more):
    return {"type": kind, "logicalType": name, **more}


def connect(kind, name, **more):
    return {"type": kind, "connect.name": name, "connect.version": 1, **more}


def referred(name, schema, kind):
    registry.register_schema(name, Schema(json.dumps(schema), kind))
    return SchemaReference(name, name, 1)


def avro_types(t):
    maker = record("shop.Maker", name="string", since=logical("int", "date"))
    variant = record("Variant", size="string", added=logical("long", "timestamp-millis"))
    cents = {"precision": 10, "scale": 2}
    columns = {  # the type, the value that is written, and the field
        "price": (logical("bytes", "decimal", **cents), Decimal("7.99"), 7.99),
        "debt": (logical("fixed", "decimal", name="F", size=8, **cents), Decimal("-0.05"), -0.05),
        "released": (["null", logical("int", "date")], date(2024, 1, 8), AT_MIDNIGHT),
        "millis": (logical("long", "timestamp-millis"), NOON, AT_NOON),
        "micros": (logical("long", "timestamp-micros"), NOON, AT_NOON),
        "local": (logical("long", "local-timestamp-millis"), NOON.replace(tzinfo=None), AT_NOON),
        "opens": (logical("int", "time-millis"), time(9, 30), "09:30:00"),
        "closes": (logical("long", "time-micros"), time(17, 0, 0, 1), "17:00:00.000001"),
        "owner": (logical("string", "uuid"), UUID(AN_ID), AN_ID),
        "colour": ({"type": "enum", "name": "Colour", "symbols": ["RED", "BLUE"]}, "BLUE", "BLUE"),
        "big": ("long", 2**62 + 1, 2**62 + 1),
        "score": ("float", 0.1, 0.1),
        "whole": ("double", 2, 2.0),
        "hash": ("bytes", b"\x00\xff", "AP8="),
        "tags": (array("string"), ["a", "é"], ["a", "é"]),
        "variants": (
            array(variant),
            [{"size": "L", "added": NOON}],
            [{"size": "L", "added": AT_NOON}],
        ),
    }
    types = {name: kind for name, (kind, _, _) in columns.items()}
    types |= {"note": ["null", "string"], "stock": {"type": "map", "values": "int"}}
    types |= {"id": "long", "embedding": array("double"), "maker": "shop.Maker"}
    row = {name: value for name, (_, value, _) in columns.items()}
    row |= {"embedding": [0.5, 2], "note": None, "stock": {"oslo": 3}}
    row |= {"maker": {"name": "Acme", "since": date(2024, 1, 8)}}
    fields = {name: field for name, (_, _, field) in columns.items()}
    fields |= {"stock.oslo": 3, "maker.name": "Acme", "maker.since": AT_MIDNIGHT}
    reference = referred("shop.Maker", maker, "AVRO")
    t.send(value=(t.avro(record("Product", **types), reference), row | {"id": 1}))
    t.want("1", [0.5, 2], fields)

    # The same values are read another way beside a union of several types.
    mixed = t.avro(record("Product", **types, since=["string", logical("int", "date")]), reference)
    for row_id, value, field in (2, "never", "never"), (3, date(2024, 1, 8), AT_MIDNIGHT):
        t.send(value=(mixed, row | {"id": row_id, "since": value}))
        t.want(str(row_id), [0.5, 2], fields | {"since": field})


def avro_events(t):
    at = logical("long", "timestamp-millis")
    added = record("Added", id="string", vector=array("float"), at=at)
    event = t.avro([added, record("Removed", id="string", _deleted="boolean")])
    for row_id in "ab":
        t.send(value=(event, {"id": row_id, "vector": [1, 2], "at": NOON}))
    t.send(value=(event, {"id": "b", "_deleted": True}))
    t.want("a", [1, 2], {"at": AT_NOON})


def avro_evolution(t):
    first = t.avro(record("Row", id="int", vector=array("float"), old="string", n="int"))
    second = t.avro(record("Row", n="double", new="boolean", id="long", vector=array("double")))
    third = t.avro(record("Row", id="long", vector=["null", array("float")]))
    for row_id in 1, 2:
        t.send(value=(first, {"id": row_id, "vector": [1, 2], "old": "x", "n": 1}))
    t.send(value=(second, {"id": 2, "vector": [3, 4], "new": True, "n": 1.5}))
    t.send(value=(third, {"id": 3, "vector": None}))
    t.send(value=(first, {"id": 4, "vector": [5, 6], "old": "y", "n": 2}))
    t.want("1", [1, 2], {"old": "x", "n": 1})
    t.want("2", [3, 4], {"new": True, "n": 1.5})
    t.want("3", None)
    t.want("4", [5, 6], {"old": "y", "n": 2})


def keys(t):
    """Each key gives a row its id, and then deletes another."""
    t.options = {"keyed": True}
    value = t.avro(record("Row", vector=array("float"))), {"vector": [1, 2]}
    named = {"type": "object", "properties": {"id": {"type": "string"}}}
    numeric = t.avro(record("Key", id=logical("bytes", "decimal", precision=9, scale=2)))
    forms = [
        (StringSerializer(), lambda n: f"text {n}", lambda n: f"text {n}"),
        (t.avro({"type": "string"}), lambda n: f"avro {n}", lambda n: f"avro {n}"),
        (t.avro({"type": "string"}), lambda n: f"a{n}", lambda n: f"a{n}"),  # 8 bytes, framed
        (
            t.avro({"type": "long"}),
            lambda n: 10_000 + n,
            lambda n: str(10_000 + n),
        ),  # and so is this
        (t.avro(record("Key", id="int")), lambda n: {"id": n}, str),
        (numeric, lambda n: {"id": Decimal(f"{n}.50")}, lambda n: f"{n}.50"),
        (t.protobuf("shop.Key"), lambda n: {"id": f"proto {n}"}, lambda n: f"proto {n}"),
        (t.json(named), lambda n: {"id": f"json {n}"}, lambda n: f"json {n}"),
        (t.json({"type": "string"}), lambda n: f"string {n}", lambda n: f"string {n}"),
    ]
    for write, key, row_id in forms:
        t.send((write, key(1)), value)
        t.send((write, key(2)), value)
        t.send((write, key(2)))
        t.want(row_id(1), [1, 2])


def java_longs(t):
    """The first five bytes of these keys are the frames of other subjects' schemas, and of none."""
    t.options = {"keyed": True}
    value = t.avro(record("Row", vector=array("float"))), {"vector": [1, 2]}
    other = registry.register_schema("other-key", Schema('"string"', "AVRO"))
    for n in 7, -7, other << 24 | 0x046162, other << 24 | 0x313233, MILLIS:
        kept, deleted = ((lambda n, _: struct.pack(">q", n), n + i) for i in (0, 1))
        t.send(kept, value)
        t.send(deleted, value)
        t.send(deleted)
        t.want(str(n), [1, 2])


def debezium(t):
    """The schemas are those that Connect's Avro converter makes of Debezium's."""
    t.options = {"id_column": "tenant,sku"}
    decimal = {"logicalType": "decimal", "precision": 10, "scale": 2}
    variable = "io.debezium.data.VariableScaleDecimal"
    columns = {
        "price": connect("bytes", "org.apache.kafka.connect.data.Decimal", **decimal),
        "ratio": record(variable, scale="int", value="bytes") | {"connect.name": variable},
        "other_ratio": variable,
        "released": connect("int", "io.debezium.time.Date"),
        "created": connect("long", "io.debezium.time.MicroTimestamp"),
        "updated": connect("string", "io.debezium.time.ZonedTimestamp"),
        "attrs": connect("string", "io.debezium.data.Json"),
        "acl": array(["null", "int"]),
        "body": "string",
        "embedding": connect("array", "io.debezium.data.DoubleVector", items="double"),
    }
    optional = {name: ["null", kind] for name, kind in columns.items()}
    envelope = record(
        "Envelope",
        before=["null", record("Value", tenant="int", sku="string", **optional)],
        after=["null", "Value"],
        source=record("io.debezium.connector.postgresql.Source", connector="string"),
        op="string",
    )
    event = t.avro(envelope | {"namespace": "shop.public.products"})
    key = t.avro(record("shop.public.products.Key", tenant="int", sku="string"))

    def change(op, tenant, values=None):
        ids = {"tenant": tenant, "sku": "A"}
        row = dict.fromkeys(columns) | ids | (values or {})
        before, after = {"d": (row, None), "t": (None, None)}.get(op, (None, row))
        value = {"before": before, "after": after, "source": {"connector": "postgresql"}, "op": op}
        t.send(None if op == "t" else (key, ids), (event, value))
        if op == "d":
            t.send((key, ids))

    row = {"price": Decimal("7.99"), "released": DAYS, "created": MILLIS * 1000}
    row |= {"ratio": {"scale": 3, "value": b"\x03\x1f"}}
    row |= {"other_ratio": {"scale": 0, "value": b"\x2a"}}
    row |= {"updated": "2024-01-08T13:00:00.25+01:00", "attrs": '{"size": {"eu": 42}}'}
    row |= {"acl": [1, 2], "body": "long", "embedding": [1, 2]}
    fields = {"sku": "A", "price": 7.99, "ratio": 0.799, "other_ratio": 42, "released": AT_MIDNIGHT}
    fields |= {"created": AT_NOON, "updated": AT_NOON, "attrs.size.eu": 42}
    fields |= {"acl": [1, 2], "body": "long"}
    change("r", 9, row)
    change("t", 9)
    for tenant in 1, 2, 3:
        change("c", tenant, row)
    gone = "__debezium_unavailable_value"
    unchanged = {"body": gone, "acl": list(gone.encode()), "embedding": None}
    change("u", 2, row | unchanged | {"price": Decimal("8.50")})
    change("d", 3)
    t.want("1/A", [1, 2], fields | {"tenant": 1})
    t.want("2/A", [1, 2], fields | {"tenant": 2, "price": 8.5})


def protobuf(t):
    plain, product = t.protobuf("shop.Plain"), t.protobuf("shop.Catalog.Product")
    noon = AT_NOON["$date"]
    defaults = {"stock": 0, "public": False, "title": "", "colour": "NONE", "tags": []}
    t.send(value=(plain, {"id": "defaults", "vector": [1, 2]}))
    t.want("defaults", [1, 2], defaults)
    t.send(value=(plain, {"id": "no vector", "rating": 0}))
    t.want("no vector", None, defaults | {"rating": 0})
    fields = {"stock": -3, "public": True, "title": "é", "colour": "RED", "tags": ["a"]}
    maker = {"name": "Acme", "since": noon}
    t.send(value=(plain, fields | {"id": "set", "vector": [0.1, 2], "maker": maker}))
    t.want("set", [0.1, 2], fields | {"maker.name": "Acme", "maker.since": AT_NOON})

    columns = {  # what is written, and the fields
        "price": ({"value": "Ax8=", "precision": 10, "scale": 2}, {"": 7.99}),
        "updated": (noon, {"": AT_NOON}),
        "warranty": ("90.5s", {"": 90.5}),
        "weight": (0, {"": 0.0}),
        "attrs": ({"size": {"eu": 42.5}, "new": True}, {".size.eu": 42.5, ".new": True}),
        "released": ({"year": 2024, "month": 1, "day": 8}, {"": AT_MIDNIGHT}),
        "opens": ({"hours": 9, "minutes": 30}, {"": "09:30:00"}),
        "tax": ({"value": "0.25"}, {"": 0.25}),
        "cost": ({"units": 3}, {".currency_code": "", ".units": 3, ".nanos": 0}),
        "day": ("MONDAY", {"": "MONDAY"}),
        "sale": ({"start_time": noon}, {".start_time": AT_NOON}),
        "names": ({"47": "vare"}, {".47": "vare"}),
        "variants": ([{"added": noon}], {"": [{"colour": "NONE", "added": AT_NOON}]}),
        "hash": ("AP8=", {"": "AP8="}),
        "score": (0.1, {"": 0.1}),
        "balance": (-(2**62) - 1, {"": -(2**62) - 1}),
        "phone": (0, {"": 0}),
    }
    row = {name: value for name, (value, _) in columns.items()}
    t.send(value=(product, row | {"id": 2**64 - 1, "embedding": [3, 4]}))
    fields = {name + end: v for name, (_, parts) in columns.items() for end, v in parts.items()}
    t.want(str(2**64 - 1), [3, 4], fields)


def json_schema(t):
    """The titles are those of Connect's JSON Schema converter."""

    def titled(kind, name, **more):
        return {"type": kind, "title": f"org.apache.kafka.connect.data.{name}", **more}

    maker = {"type": "object", "properties": {"since": titled("integer", "Date")}}
    scale = {"connect.type": "bytes", "connect.parameters": {"scale": "2"}}
    properties = {
        "price": titled("string", "Decimal", **scale),
        "tax": titled("number", "Decimal", **scale),
        "updated": {"oneOf": [{"type": "null"}, titled("integer", "Timestamp")]},
        "weight": {"type": "number", "connect.type": "float64"},
        "maker": {"$ref": "maker.json"},
    }
    schema = {"type": "object", "properties": properties}
    write = t.json(schema, referred("maker.json", maker, "JSON"))
    row = {"price": "Ax8=", "tax": 0.25, "updated": MILLIS, "weight": 2, "maker": {"since": DAYS}}
    t.send(value=(write, row | {"id": "a", "vector": [1, 2], "extra": "kept"}))
    fields = {"price": 7.99, "tax": 0.25, "updated": AT_NOON, "weight": 2.0}
    t.want("a", [1, 2], fields | {"maker.since": AT_MIDNIGHT, "extra": "kept"})


def play(case, place, conf):
    registry.clear_caches()
    t = Topic(f"{case.__name__}-{place}", conf)
    case(t)
    topics[t.name] = {"options": t.options, "messages": t.messages, "rows": t.rows}


topics = {}
in_header = {"schema.id.serializer": header_schema_id_serializer, "auto.register.schemas": False}
cases = avro_types, avro_events, avro_evolution, keys, java_longs, debezium, protobuf, json_schema
for case in cases:
    play(case, "frame", {})
    play(case, "header", {})  # only to register, since the fake tells a GUID only on a look-up
    play(case, "header", in_header)
json.dump(topics, sys.stdout)
