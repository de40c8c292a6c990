"""Damages sound inputs and reads them, under a cap on memory and on the time of each read.

    python -m tests.formats.fuzz [--seed N] [--rounds N]

Whatever the bytes, a parser must give a value, or an `InputError` of one printable line.
"""

import argparse
import gzip
import io
import json
import random
import resource
import signal
import tempfile
import traceback
from collections import Counter
from pathlib import Path

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import zstandard

from scheduler.core.errors import InputError
from scheduler.formats.files.catalogue import read_catalogue
from scheduler.formats.files.events import read_events
from scheduler.formats.files.graphs import read_graph
from scheduler.formats.files.users import read_users
from scheduler.formats.links import normal_link
from scheduler.formats.messages.codec import encode_event
from scheduler.formats.messages.decoding import EventDecoder
from scheduler.formats.messages.registry import Registry
from scheduler.formats.reading import Reading
from tests.registry import local_registry

#: Beyond what the process has mapped once its libraries are loaded.
MEMORY_BYTES = 2 << 30
CPU_SECONDS_A_READ = 10

ROW = {"user": "a", "claim": 7, "time": "2026-01-01T00:00:00Z"}
EDGE = {"follower": "a", "followee": "b", "probability": 0.5, "time": 1.5}
REVIEW = {
    "@type": "ClaimReview",
    "claimReviewed": "x",
    "name": "No",
    "itemReviewed": {"@id": "#c", "appearance": [{"url": "http://a.example/?q=1"}]},
    "reviewRating": {"ratingValue": 1, "bestRating": 5, "alternateName": "False"},
}
MESSAGES = [
    {"schema": {}, "payload": {"before": EDGE, "after": ROW, "op": "d", "source": {"ts_ms": 5}, "ts_ms": 6}},
    {"specversion": "1.0", "time": 1, "iodebeziumop": "c", "data": {"after": json.dumps(ROW)}},
    {"specversion": "1.0", "time": 1, "data_base64": "e30="},
    {"a": {"b": [{"string": "u"}]}, "link": "http://a.example", "time": 1, "__deleted": "false", "__op": "c"},
    {"type": "prebunk", "claim": "c", "claim_id": "c", "title": "T", "appearances": ["a.example"], "time": 1},
    EDGE,
]
DOCUMENTS = [
    *((read_events, message) for message in MESSAGES),
    (read_graph, EDGE),
    (read_users, ROW),
    (read_catalogue, MESSAGES[4]),
    (read_catalogue, {"@graph": [REVIEW, {"@id": "#c", "identifier": {"value": 1}}]}),
    (read_catalogue, {"claims": [{"text": "x", "claimReview": [{"url": "u", "textualRating": "False"}]}]}),
]
AVRO = {
    "type": "record",
    "name": "R",
    "fields": [
        {
            "name": "user",
            "type": ["null", "string", {"type": "bytes", "logicalType": "decimal", "precision": 9}],
        },
        {"name": "claim", "type": "long"},
        {"name": "time", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "more", "type": {"type": "map", "values": {"type": "array", "items": "double"}}},
    ],
}
PIECES = [
    *(bytes([byte]) for byte in b"\n\r\t ,;|\"'#%[]{}:=.-\\\x00\x01\x7f\xe9\xff"),
    *(b"\xef\xbb\xbf", b"\xff\xfe", b"sep=;\n", b"null", b"1e999", b"9" * 5000, b"\\ud800", b"[" * 2000),
    *(
        b'"""',
        b'\\"',
        b"user",
        b"link",
        b"type",
        b"follower",
        b"followers",
        b"claim_id",
        b"\xff" * 9,
        b"\n\n",
    ),
]
VALUES = [
    None,
    True,
    "",
    "d",
    "{",
    "\0",
    -1,
    1e300,
    10**400,
    [],
    [[]],
    [None],
    ["a"],
    {},
    {"@id": []},
    ROW,
    EDGE,
]


def _parquet(**columns):
    pq.write_table(pa.table(columns), stream := io.BytesIO(), compression="none")
    return stream.getvalue()


FILES = [
    (read_graph, b':START_ID(U),:END_ID,:TYPE,p\n"""a""","""b""",FOLLOWS,0.1\n"""b""","""c""",Undirected,\n'),
    (read_graph, b"%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n1 2 0.5\n2 3 1\n"),
    (read_graph, b"% sym\na b 0.5\nb c\nc d\nd a\n"),
    (read_graph, b'user,following\na,b\nb,"c"\n'),
    (read_graph, b'graph [ node [ id 1 name "a" ] node [ id 2 name "b" ] edge [ source 1 target 2 ] ]'),
    (read_graph, _parquet(follower=[1, 2], followee=["a", "b"], probability=[0.5, None])),
    (read_events, b'user,claim,link,time,text,__deleted\na,c,,1,"x \\"y\\"\nz",false\nb,,l,2,,\n'),
    (read_events, b"type,follower,followee,time\n,a,b,1\nunfollow,a,b,31/01/2026\n"),
    (read_events, _parquet(a=[{"b": "u"}], user=[1.0], claim=[b"c"], time=pa.array([5], pa.timestamp("s")))),
    (read_users, b"a\nb\n17\n"),
    (read_catalogue, b"claim,title,appearances\nc,T,\"['a', 'b']\"\n"),
    (read_catalogue, _parquet(claim=["c"], title=["T"], appearances=[["a"]])),
]


def damaged(rng, data):
    for _ in range(rng.randint(1, 3)):
        start = rng.randint(0, len(data))
        piece = rng.choice(PIECES) if rng.random() < 0.7 else rng.randbytes(1)
        data = data[:start] + piece + data[start + rng.choice([0, 1, len(piece), len(piece), 8, 999]) :]
    return data


def reshaped(rng, value):
    """Still JSON, with values of other types."""
    if rng.random() < 0.08:
        return rng.choice(VALUES)
    if isinstance(value, dict):
        return {key: reshaped(rng, item) for key, item in value.items() if rng.random() < 0.95}
    return [reshaped(rng, item) for item in value] if isinstance(value, list) else value


def cases(rng, path, registry):
    """One round: each is a name, the bytes, and what reads them."""
    fields = rng.choice(
        [{}, {}, {"user": "a.b.0", "node": "name"}, {"user": "a.b", "type": "", "claim": "link"}]
    )

    def warn(text):
        assert text.isprintable(), text

    def from_file(read):
        def save_and_read(data):
            path.write_bytes(data)
            read(path, Reading(fields=fields, warn=warn))

        return save_and_read

    def from_topic(data):
        decoder = EventDecoder(Reading(fields=fields, warn=warn), registry)
        encode_event(decoder.event(decoder.record(data), written=rng.choice([None, 1])))

    for read, data in FILES:
        pack = rng.choices([bytes, lambda data: gzip.compress(data, mtime=0), zstandard.compress], [8, 1, 1])[
            0
        ]
        yield read.__name__, rng.choice([pack(damaged(rng, data)), damaged(rng, pack(data))]), from_file(read)
    for read, value in DOCUMENTS:
        data = json.dumps(reshaped(rng, value), indent=rng.choice([None, 1])).encode()
        yield read.__name__, rng.choice([data, data, damaged(rng, data)]), from_file(read)
    for value in MESSAGES:
        data = json.dumps(reshaped(rng, value)).encode()
        yield "message", rng.choice([data, data, damaged(rng, data)]), from_topic
    fastavro.schemaless_writer(stream := io.BytesIO(), AVRO, ROW | {"time": 5, "more": {"k": [1.0]}})
    yield "avro", b"\0\0\0\0\1" + damaged(rng, stream.getvalue()), from_topic
    link = damaged(rng, b"https://u@www.a.example:80/p%20/?utm_x=1&q=%ff#f")
    yield "link", link, lambda data: normal_link(data.decode(errors="replace"))


def _out_of_time(*_):
    raise SystemError(f"a read took over {CPU_SECONDS_A_READ} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=1_000)
    options = parser.parse_args()
    rng, outcomes = random.Random(options.seed), Counter()
    with tempfile.TemporaryDirectory() as folder, local_registry() as server:
        path, registry = Path(folder, "input"), Registry(server.url)
        server.register("s", {"schema": json.dumps(AVRO)})
        for read, data in FILES:  # They are sound, and reading them loads every library.
            path.write_bytes(data)
            read(path, Reading(warn=str))
        mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (mapped + MEMORY_BYTES,) * 2)
        signal.signal(signal.SIGPROF, _out_of_time)
        for name, data, read in (case for _ in range(options.rounds) for case in cases(rng, path, registry)):
            signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS_A_READ)
            try:
                try:
                    read(data)
                    outcomes["read"] += 1
                except InputError as error:
                    assert str(error).isprintable(), str(error)  # noqa: PT017
                    outcomes["refused"] += 1
            except Exception:
                outcomes["failed"] += 1
                print(f"{name} of {data[:600]!r}\n{traceback.format_exc(-3)}")
        signal.setitimer(signal.ITIMER_PROF, 0)
    print(", ".join(f"{outcomes[kind]} {kind}" for kind in ("read", "refused", "failed")))
    raise SystemExit(bool(outcomes["failed"]))


if __name__ == "__main__":
    main()
