import pytest
from hypothesis import given
from hypothesis import strategies as st

from scheduler.core.errors import InputError
from scheduler.core.events import (
    Content,
    Follow,
    Guard,
    Prebunk,
    Retract,
    Share,
    in_steps,
    recorded_order,
    unbatched,
)
from scheduler.formats.files.events import read_events, write_events
from scheduler.formats.limits import END_OF_TIME
from scheduler.formats.messages.codec import encode_event
from tests.formats.samples import ids, seeded

JAN_31, FEB_1 = 1_769_817_600_000_000, 1_769_904_000_000_000
SHARES = [Share("7", "NA", JAN_31), Share("007", "c", FEB_1)]


def events_of(path, reading):
    return list(unbatched(read_events(path, reading)))


@pytest.mark.parametrize(
    "content",
    [
        "user,claim,time\n007,c,2026-02-01T00:00:00Z\n7,NA,2026-01-31T05:30:00+05:30\n",
        "Timestamp;Claim ID;User ID;Followers\n2026-02-01 00:00:00;c;007;1\n2026-01-31 00:00:00;NA;7;2\n",
        "user,claim,time\n007,c,1769904000\n7,NA,1769817600.000\n",
        "user,claim,time\n007,c,1769904000000\n7,NA,1769817600000\n",
        "user,claim,time\n007,c,1769904000000000\n7,NA,1769817600000000\n",
        "user,claim,time\n007,c,01/02/2026 00:00\n7,NA,31/01/2026 00:00\n",
        "user,claim,time\n007,c,2/1/2026\n7,NA,1/31/2026\n",
        "user claim time\n007 c Sun Feb 01 00:00:00 +0000 2026\n7 NA 2026-01-31 00:00:00\n",
        "007,c,2026-02-01 00:00:00\n7,NA,2026-01-31 00:00:00\n",
        '{"user":"007","claim":"c","time":1769904000}\n\n# note\n{"User":7,"Claim":"NA","Time":"2026-01-31"}',
        '[{"user":"007","claim":"c","time":1769904000},\n {"user":7,"claim":"NA","time":1769817600000}]',
        '{\n"user":"007","claim":"c","time":1769904000\n}\n{"user":7,"claim":"NA","time":1769817600}\n'
        '{"type":"mark","time":1}',
    ],
)
def test_an_ordinary_file_is_read_without_a_word(folder, content):
    assert folder.read(events_of, content) == SHARES
    assert not folder.warnings


def test_a_repeated_share_counts_once_but_a_later_one_stays(folder):
    assert folder.read(events_of, "user,claim,time\na,c,1\na,c,2\na,c,1\n") == [
        Share("a", "c", 1_000_000),
        Share("a", "c", 2_000_000),
    ]
    assert folder.warned("1 repeated")


def test_a_table_may_hold_changes(folder):
    content = "type;user;claim;time;followee;probability\nfollow;a;;2;b;0,5\n;b;c;1\nRetract;;c;3\n"
    assert folder.read(events_of, content) == [
        Share("b", "c", 1_000_000),
        Follow("a", "b", 2_000_000, 0.5),
        Retract("c", 3_000_000),
    ]


def test_what_a_spreadsheet_rounded_gets_a_warning(folder):
    folder.read(events_of, "user,claim,time\na,c,1.76723E+09\n1.2E+18,c,1\n")
    assert folder.warned("line 2", "time", "rounded")
    assert folder.warned("line 3", "id", "rounded")
    folder.read(events_of, '\n{"user":"1.2E+18","claim":"c","time":1}')
    assert folder.warned("line 2", "id", "rounded")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("user,claim,time\na,c,1\nb,c,01/02/2026\n", "line 3: .*--date-order"),
        ("user,claim,time\na,c,13/01/2026\nb,c,01/13/2026\n", "line 3: .* not a time"),
        ("user,claim,time\na,c,2026-01-01 00:00:00\nb,c,2026-02-30 00:00:00\n", "line 3: .* not a time"),
        ("user,claim,time\na,c,46023.5\nb,c,46024\n", "line 2: .* day numbers"),
        ("user,claim,time\na,,1\n", "line 2: the claim is empty"),
        ("user,time\na,1\n", "line 1: the header has no claim"),
        ("follower,followee\na,b\n", "line 1: the header has no time"),
        ('{"user":"a","claim":"c","time":1}\n{"user":"a","cla', "line 2: not JSON"),
        ('{"user":"a","claim":"c","time":1}\n\n{"user":"a","time":1}', "line 3: .*claim"),
        ('[\n{"user":"a","claim":"c","time":1},\n5]', "line 3: expected a JSON object"),
        ('[\n{"user":"a","claim":"c","time":1},\n', "line 2: .* cut off"),
    ],
)
def test_a_bad_file_is_refused_with_file_line_and_cause(folder, content, cause):
    with pytest.raises(InputError, match=f"input.csv, {cause}"):
        folder.read(events_of, content)


_times = st.integers(0, 2) | st.integers(0, END_OF_TIME - 1)
_events = st.one_of(
    st.builds(Share, ids, ids, _times),
    st.builds(Follow, ids, ids, _times, st.none() | st.floats(0, 1)),
    st.builds(Guard, ids, _times),
    st.builds(Retract, ids, _times),
    st.builds(Prebunk, ids, st.builds(Content, ids), _times),
)


@seeded
@given(st.lists(_events, max_size=8, unique=True))
def test_our_own_file_comes_back_in_recorded_order(folder, events):
    write_events(in_steps(events), folder.path)
    assert folder.path.read_bytes() == b"".join(encode_event(event) + b"\n" for event in events)
    read = events_of(folder.path, folder.reading())
    assert set(read) == set(events)
    assert list(map(recorded_order, read)) == sorted(map(recorded_order, events))


def test_changes_with_one_key_keep_the_order_of_the_file(folder):
    events = [Follow("a", name, 1) for name in "zbz"]
    write_events(events, path := folder.path.with_suffix(".jsonl.gz"))
    assert events_of(path, folder.reading()) == events
