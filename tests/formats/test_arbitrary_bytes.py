"""Whatever the bytes, a parser gives a value or an `InputError` of one line that names the file."""

import gzip
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scheduler.core.errors import InputError
from scheduler.formats.files.catalogue import read_catalogue
from scheduler.formats.files.events import read_events
from scheduler.formats.files.graphs import read_graph
from scheduler.formats.files.models import read_model
from scheduler.formats.files.users import read_users
from scheduler.formats.messages.codec import decode_event, encode_event
from scheduler.options import SchedulingOptions
from scheduler.options.sources import Sources
from tests.formats.samples import seeded

SHARE = b'{"user": "a", "claim": 7, "time": "2026-01-01T00:00:00Z"}\n'
FOLLOW = b'{"type": "follow", "user": "a", "followee": "b", "probability": 0.5, "time": 1.5}\n'
PARSERS = {
    "edge list": (read_graph, b"follower,followee,probability\na,b,0.5\nb,a,\n"),
    "snap": (read_graph, b"# from to\n1 2 0.5\n2 3 0.1\n3 1 0.2\n"),
    "graphml": (read_graph, b'<graphml><graph><node id="a"/><edge source="a" target="b"/></graph></graphml>'),
    "gml": (read_graph, b"graph [\nnode [ id 1 ] node [ id 2 ] edge [ source 1 target 2 ] ]"),
    "events table": (read_events, b"type,user,claim,time\n,a,c,31/01/2026 1:00\nguard,b,,1769817600\n"),
    "json lines": (read_events, SHARE + FOLLOW),
    "json array": (read_events, b"[" + SHARE + b"," + FOLLOW + b"]"),
    "users": (read_users, b'user\na\n"b"\n'),
    "catalogue": (read_catalogue, b'claim,title\nc,"One\ntwo"\n'),
    "claimreview": (read_catalogue, b'{"@type": "ClaimReview", "identifier": [{"value": 1}], "name": "x"}'),
    "model": (lambda path, _: read_model(path), b'version = 1\ntick = "1h"\nprobability = 0.1\n'),
    "config": (lambda path, _: Sources({}, {}, path).load(SchedulingOptions), b'beta = 0.5\nusers = "a"\n'),
}
_pieces = st.binary(max_size=3) | st.sampled_from(
    [
        *(bytes([byte]) for byte in b"\n\r\t ,;|\"'#%[]{}:=.-~\\\x00\xe9"),
        *(b"\xef\xbb\xbf", b"\xff\xfe", b"\xc2\xa0", b"sep=;\n", b"null", b"NaN", b"1e999", b"9" * 5000),
        *(b"\\ud800", b"\\u0000", b"[" * 2000, b"user", b"\n\n"),
    ]
)


@st.composite
def damaged(draw, sample):
    """Pure noise is refused at once, so most examples are a good file with a few changes."""
    data = draw(st.sampled_from([sample, sample, sample, b""])) or draw(st.binary(max_size=40))
    for _ in range(draw(st.integers(0, 3))):
        start = draw(st.integers(0, min(len(data), 200)))
        data = data[:start] + draw(_pieces) + data[start + draw(st.sampled_from([0, 0, 1, 3, 8, 999])) :]
    return (
        gzip.compress(data, mtime=0)[: draw(st.integers(2, 300))] if draw(st.integers(0, 19)) == 7 else data
    )


@pytest.mark.parametrize("name", PARSERS)
@seeded
@given(data=st.data())
def test_a_file_parser_never_crashes(folder, name, data):
    parser, sample = PARSERS[name]
    try:
        folder.read(parser, data.draw(damaged(sample)))
    except InputError as error:
        folder.warnings.append(str(error))
    assert all("input.csv" in text and text.isprintable() for text in folder.warnings)


@settings(seeded, max_examples=600)
@given(damaged(SHARE) | damaged(FOLLOW))
def test_a_message_is_refused_or_survives_a_round_trip(raw):
    try:
        event = decode_event(raw)
    except InputError:
        return
    assert decode_event(encode_event(event)) == event


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_no_parser_crashes_or_runs_away_under_a_cap_on_memory_and_time():
    command = [sys.executable, "-m", "tests.formats.fuzz", "--rounds", "150"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    assert int(done.stdout.split()[0]) > 500, "too few damaged inputs got as far as being read"
