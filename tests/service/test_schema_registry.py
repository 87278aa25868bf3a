"""The real client and serializers, against a small stand-in for the registry's REST API."""

import base64
import contextlib
import io
import json
import logging
import random
import subprocess
import sys
import threading
from datetime import UTC, datetime
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlsplit
from uuid import UUID

import fastavro
import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pool, message_factory, text_format, timestamp_pb2
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from okaff_service.errors import UsageError
from okaff_service.ingest import (
    Decoder,
    DecoderUnavailable,
    DecodingSettings,
    RegistrySettings,
    Rejected,
)
from okaff_service.ingest.formats.frames import with_header_id
from okaff_service.pipeline import PartitionProcessor, take_snapshot
from okaff_service.runtime.kafka.schema_registry import connect_registry
from tests.service.processing import config_from, reloaded, state_of
from tests.support.readings import ORIGIN, as_records

INSTANT_MS = 1_700_000_000_000
CONTEXT = SerializationContext("readings", MessageField.VALUE)
DECIMAL = {"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 2}
PROTO = """
name: "plant.proto" package: "plant" syntax: "proto3"
dependency: "google/protobuf/timestamp.proto"
enum_type { name: "Mode" value { name: "OFF" number: 0 } }
message_type { name: "Other" }
message_type { name: "Outer" nested_type {
  name: "Reading"
  field { name: "temp" number: 1 type: TYPE_DOUBLE }
  field { name: "rpm" number: 2 type: TYPE_INT64 }
  field { name: "ts" number: 3 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" }
  field { name: "mode" number: 4 type: TYPE_ENUM type_name: ".plant.Mode" }
  field { name: "axes" number: 5 type: TYPE_FLOAT label: LABEL_REPEATED }
  field { name: "spare" number: 6 type: TYPE_DOUBLE oneof_index: 0 proto3_optional: true }
  oneof_decl { name: "_spare" }
} }
"""


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        schema = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.schemas.append(schema)
        number = len(self.server.schemas)
        self.answer(200, {"id": number, "guid": str(UUID(int=number)), **schema})

    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        if url.path.startswith("/associations"):  # the serializers ask
            return self.answer(200, [])
        server.requests.append(self.headers["Authorization"])
        last = url.path.rpartition("/")[2]
        number = UUID(last).int if "/guids/" in url.path else int(last)
        if server.status != 200:
            return self.answer(server.status, {"error_code": server.status, "message": "hunter2"})
        if number > len(server.schemas):
            return self.answer(404, {"error_code": 40403, "message": "Schema not found"})
        schema = server.schemas[number - 1]
        if "format" in parse_qs(url.query) and server.on_serialized in (400, 500):
            return self.answer(server.on_serialized, {"error_code": 0, "message": "bad format"})
        if "format" in parse_qs(url.query) and server.on_serialized == "garbage":
            schema = schema | {"schema": "\n\x0bplant.proto"}
        return self.answer(200, {"id": number, "subject": "s", "version": number, **schema})

    def answer(self, status, body):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.schemas, server.requests, server.status = [], [], 200
        server.on_serialized = None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def registry(url):
    return connect_registry(RegistrySettings(schema_registry_url=url))


def read(server, value, key=b"key"):
    readings = Decoder(DecodingSettings(), schemas=registry(server.url)).decode(key, value, 0)
    return [(s, time, dict(zip(names, v, strict=True))) for s, time, names, v in readings]


def record(name, **fields):
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": key, "type": kind} for key, kind in fields.items()],
    }


def avro(server, schema, value):
    client = SchemaRegistryClient({"url": server.url})
    return AvroSerializer(client, json.dumps(schema))(value, CONTEXT)


def avro_reading(server):
    when = {"type": "long", "logicalType": "timestamp-millis"}
    schema = record("R", ts=when, temp=DECIMAL, rpm=["null", "int"], raw="bytes", unit="string")
    moment = datetime.fromtimestamp(INSTANT_MS / 1e3, UTC)
    fields = {"ts": moment, "temp": Decimal("21.50"), "rpm": 1450, "raw": b"1", "unit": "C"}
    return avro(server, schema, fields)


def protobuf_reading(server):
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(timestamp_pb2.DESCRIPTOR.serialized_pb)
    pool.Add(text_format.Parse(PROTO, FileDescriptorProto()))
    kind = message_factory.GetMessageClass(pool.FindMessageTypeByName("plant.Outer.Reading"))
    message = kind(temp=0, rpm=1450, ts={"seconds": INSTANT_MS // 1_000}, axes=[0.5])
    return ProtobufSerializer(kind, SchemaRegistryClient({"url": server.url}))(message, CONTEXT)


def test_avro_is_read_in_the_value_and_the_key(server):
    key = avro(server, record("Key", id="string"), {"id": "p1"})
    expected = [("p1", INSTANT_MS, {"rpm": 1450, "temp": 21.5})]
    assert read(server, avro_reading(server), key) == expected


def test_debezium_in_avro_with_a_referenced_schema_is_read(server):
    row, change = record("Row", temp="double"), record("Change", after=["null", "Row"], op="string")
    link = {"name": "Row", "subject": "row", "version": 1}
    server.schemas += [{"schema": json.dumps(row)}]
    server.schemas += [{"schema": json.dumps(change), "references": [link]}]
    body = io.BytesIO()
    whole = record("Change", after=["null", row], op="string")
    fastavro.schemaless_writer(body, whole, {"after": {"temp": 21.5}, "op": "c"})
    assert read(server, b"\0\0\0\0\2" + body.getvalue()) == [("key", 0, {"temp": 21.5})]


@pytest.mark.parametrize(
    ("mark", "count", "time_ms"),
    [
        ({"connect.name": "io.debezium.time.MicroTimestamp"}, INSTANT_MS * 1_000, INSTANT_MS),
        ({"connect.name": "io.debezium.time.Date"}, 19_675, 19_675 * 86_400_000),
        ({"connect.name": "io.debezium.time.MicroTime"}, 3_600_000_000, 0),
        ({"logicalType": "timestamp-nanos"}, INSTANT_MS * 10**6, INSTANT_MS),
    ],
)
def test_what_avro_marks_as_a_time_is_no_channel(server, mark, count, time_ms):
    when = {"type": "long"} | mark
    row = record(
        "Row", ts=when, seen=["null", when], all={"type": "array", "items": when}, n="long"
    )
    schema = record("Change", before=["null", row], after=["null", "Row"], op="string")
    after = {"ts": count, "seen": count, "all": [count], "n": 3}
    value = avro(server, schema, {"before": None, "after": after, "op": "c"})
    assert read(server, value) == [("key", time_ms, {"n": 3})]


def test_a_protobuf_date_is_no_channel_and_a_timestamp_of_0_is_unset(server):
    add_proto(
        server,
        'import "google/type/date.proto"; import "google/protobuf/timestamp.proto";'
        "message R { int32 n = 1; google.protobuf.Timestamp ts = 2; google.type.Date day = 3; }",
    )
    value = b"\0\0\0\0\1\0" + bytes.fromhex("0803 1200 1a03 08e70f")
    decoder = Decoder(DecodingSettings(), schemas=registry(server.url))
    assert decoder.decode(b"key", value, INSTANT_MS) == [("key", INSTANT_MS, ("n",), [3])]


def test_protobuf_keeps_its_zeros_and_leaves_out_enums_and_unset_fields(server):
    expected = [("key", INSTANT_MS, {"axes.0": 0.5, "rpm": 1450, "temp": 0})]
    assert read(server, protobuf_reading(server)) == expected


@pytest.mark.parametrize("status", [400, 500])
def test_avro_is_read_from_a_registry_that_refuses_the_serialized_form(server, status):
    server.on_serialized = status
    assert read(server, avro_reading(server))[0][2] == {"rpm": 1450, "temp": 21.5}


def add_proto(server, text, **more):
    server.schemas.append(
        {"schemaType": "PROTOBUF", "schema": f'syntax = "proto3"; {text}', **more}
    )


@pytest.mark.parametrize("on_serialized", [None, 400, 500, "garbage"])
def test_protobuf_is_read_from_a_registry_that_has_only_its_text(server, on_serialized):
    server.on_serialized = on_serialized
    pump = "message P { confluent.type.Decimal bar = 1; }"
    add_proto(server, f'import "confluent/type/decimal.proto"; {pump}')
    add_proto(
        server,
        'import "parts/p.proto"; import "google/protobuf/timestamp.proto"; // import "old.proto"\n'
        "message R { P pump = 1; google.protobuf.Timestamp ts = 2; }",
        references=[{"name": "parts/p.proto", "subject": "p", "version": 1}],
    )
    body = bytes.fromhex("0a08 0a06 0a020866 1802 1202 0807")
    assert read(server, b"\0\0\0\0\2\0" + body) == [("key", 7_000, {"pump.bar": 21.5})]


def test_a_text_that_does_not_compile_is_rejected_with_the_cause_and_fetched_once(server):
    add_proto(server, "message R { Missing m = 1; }")
    processor = PartitionProcessor(ORIGIN, config_from(registry(server.url)))
    events = processor.process(as_records([(b"key", b"\0\0\0\0\1\0")] * 20)).events
    assert [event.cause for event in events] == ["unknown_schema"] * 20
    assert '"Missing" is not defined' in events[-1].detail
    assert len(server.requests) == 2  # one for each form


def test_confluents_own_imports_are_found_by_a_process_that_has_loaded_nothing_else():
    file = """
        syntax: "proto3" dependency: ["confluent/meta.proto", "confluent/type/decimal.proto"]
        message_type { name: "R" field {
            name: "t" number: 1 type: TYPE_MESSAGE type_name: ".confluent.type.Decimal" } }
    """
    text = base64.b64encode(text_format.Parse(file, FileDescriptorProto()).SerializeToString())
    program = (
        "from okaff_service.ingest.formats.protobuf import ProtobufReader, Schema\n"
        f"reader = ProtobufReader(Schema('PROTOBUF', {text.decode()!r}))\n"
        "print(float(reader.read(bytes.fromhex('00 0a06 0a020866 1802'))['t']))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], timeout=60) == b"21.5\n"


def test_a_schema_id_in_the_headers_is_followed(server):
    def serialized(schema, value, field):
        client = SchemaRegistryClient({"url": server.url})
        in_header = {"schema.id.serializer": header_schema_id_serializer}
        context = SerializationContext("readings", field, headers)
        return AvroSerializer(client, json.dumps(schema), conf=in_header)(value, context)

    headers = {}
    key = serialized(record("Key", id="string"), {"id": "p1"}, MessageField.KEY)
    value = serialized(record("R", temp="int"), {"temp": 25}, MessageField.VALUE)
    assert value == b"2"
    key, value = with_header_id(key, headers, "key"), with_header_id(value, headers, "value")
    assert read(server, value, key) == [("p1", 0, {"temp": 25})]
    with pytest.raises(Rejected, match="set schema_registry_url"):
        Decoder(DecodingSettings()).decode(b"key", value, 0)
    server.schemas.clear()
    with pytest.raises(Rejected, match="has no schema 00000000-"):
        read(server, value)


@pytest.mark.parametrize("header", [None, "apicurio.value.globalId", "apicurio.value.contentId"])
def test_apicurios_own_ids_give_json_or_the_cause_and_never_another_schemas_values(server, header):
    def framed(body):
        one = (1).to_bytes(8)
        return with_header_id(body, {header: one}, "value") if header else b"\0" + one + body

    server.schemas.append({"schema": json.dumps(record("Other", temp="int"))})
    assert read(server, framed(b'{"temp": 21.5}')) == [("key", 0, {"temp": 21.5})]
    with pytest.raises(Rejected, match=r"Apicurio's own form of schema id \(1,"):
        read(server, framed(b"2"))


def test_framed_json_is_read_with_or_without_a_registry(server):
    server.schemas.append({"schema": "{}", "schemaType": "JSON"})
    value = b'\0\0\0\0\1{"temp": 21.5}'
    assert read(server, value) == [("key", 0, {"temp": 21.5})]
    assert Decoder(DecodingSettings()).decode(b"key", value, 0)[0][3] == [21.5]


@pytest.mark.parametrize(
    ("schema", "words"),
    [
        (record("Chain", next=["null", "Chain"]), "contains itself"),
        ({"type": "array", "items": "null"}, "take no bytes"),
        ("nonsense", "cannot be used"),
    ],
)
def test_a_schema_that_could_exhaust_the_worker_is_refused(server, schema, words):
    server.schemas.append({"schema": json.dumps(schema)})
    with pytest.raises(Rejected, match=words):
        read(server, b"\0\0\0\0\1" + b"\2" * 100_000)


def test_an_unknown_id_is_rejected_and_not_asked_about_for_every_message(server):
    processor = PartitionProcessor(ORIGIN, config_from(registry(server.url)))
    events = processor.process(as_records([(b"key", b"\0\0\0\0\x09\2")] * 20)).events
    assert ([event.cause for event in events], len(server.requests)) == (["unknown_schema"] * 20, 1)


@pytest.mark.parametrize(
    ("status", "words"), [(500, "HTTP 500"), (404, "HTTP 404"), (401, "schema_registry_auth")]
)
def test_a_failing_registry_rejects_nothing_changes_nothing_and_leaks_nothing(
    server, caplog, status, words
):
    caplog.set_level(logging.DEBUG)
    records = as_records([(b"a", b"1"), (b"b", b"{"), (b"c", avro_reading(server))])
    config = config_from(registry(server.url.replace("//", "//user:hunter2@")))
    processor = PartitionProcessor(ORIGIN, config)
    server.status = status
    with pytest.raises(DecoderUnavailable, match=words) as raised:
        processor.process(records)
    assert state_of(processor) == state_of(PartitionProcessor(ORIGIN, config))

    server.status = 200
    assert processor.process(records).readings == 2
    assert server.requests[-1] == "Basic " + base64.b64encode(b"user:hunter2").decode()
    assert "hunter2" not in f"{raised.value}{caplog.text}{config}{take_snapshot(processor).data}"


def test_a_registry_that_is_not_listening_is_unavailable(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(DecoderUnavailable, match="cannot be reached"):
        read(server, b"\0\0\0\0\1\2")


@pytest.mark.parametrize("had_one", [True, False])
def test_a_replay_uses_the_registry_only_if_the_first_run_did(server, had_one):
    schemas = registry(server.url)
    processor = reloaded(PartitionProcessor(ORIGIN, config_from(schemas if had_one else None)))
    processor.use_schemas(schemas)
    assert processor.process(as_records([(b"key", avro_reading(server))])).readings == had_one


@pytest.mark.parametrize("url", ["host:8081", "http://user:hunter2/x@host", "http://u:hunter2"])
def test_a_bad_address_is_refused_without_being_repeated(url):
    with pytest.raises(UsageError, match="schema_registry_url") as raised:
        registry(url)
    assert "hunter2" not in str(raised.value)


def test_mangled_bodies_give_a_reading_or_a_reject(server):
    chance, count = random.Random(0), 0
    decoder = Decoder(DecodingSettings(), schemas=registry(server.url))
    for sound in (avro_reading(server), protobuf_reading(server)):
        for _ in range(2_000):
            value = bytearray(sound)
            at = chance.randrange(5, len(value))
            value[at : at + chance.randrange(3)] = chance.randbytes(chance.randrange(5))
            with contextlib.suppress(Rejected):
                count += len(decoder.decode(b"key", bytes(value), 0))
    assert 100 < count < 3_000
