import json
import random

import numpy as np
import pytest

from scheduler.core.errors import InputError
from scheduler.formats.messages.decoding import EventDecoder
from scheduler.formats.reading import Reading

IDS = ["ana", "007", "é", 7, -3, 2**70, 7.0, "", None, True, ["ana"], "x" * 1025]
TIMES = [
    *("2026-01-01T00:00:00Z", "2026-01-01T00:00:00.123456+02:00", "2026-01-01 00:00:00", "yesterday"),
    *("1969-12-31T23:59:59Z", "3000-01-01T00:00:00Z", "2026-01-01T00:00:00.123456789Z"),
    *(0, -1, 1767225600, 1767225600123, 1767225600.25, 10**30, None, 10**11 - 1, 10**11, 10**14 - 1, 10**14),
]
EXTRAS = {
    "type": ["share", "follow", "unfollow", "guard", "FOLLOW", None],
    "probability": [0, 0.25, 2, "0.5", None],
    "Probability": [0.5],
    "user_id": ["cy"],
    "claim_id": ["c9"],
    "__deleted": ["true", "false"],
    **dict.fromkeys(["Type", "_type"], ("retract",)),
    **dict.fromkeys(["ClaimID", "CLAIM_ID"], ("c9",)),
    "__DELETED": ["true"],
    "__Op": ["d"],
    "note": ["[[[", {"a": [1]}, json.loads("[" * 40 + "]" * 40)],
    **dict.fromkeys(["user", "claim", "follower", "followee"], IDS),
    "time": TIMES,
}


def message(rng, oddness):
    fields = rng.choice(
        [{"user": "ana", "claim": "c1"}, {"follower": "ana", "followee": "ben"}][: 1 + (oddness > 0.1)]
    )
    fields["time"] = TIMES[0]
    while rng.random() < oddness:
        name = rng.choice(list(EXTRAS))
        fields[name] = rng.choice(EXTRAS[name])
    raw = json.dumps(fields, ensure_ascii=False).encode()
    return (
        rng.choice([None, b"", raw[:-1], raw[:-1] + b',"x":"\xff"}']) if rng.random() < oddness / 9 else raw
    )


@pytest.mark.parametrize(
    "fields", [{}, {"followee": "note"}, {"claim": "user_id"}, {"probability": "note"}, {"link": "Claim"}]
)
def test_the_short_cut_reads_what_it_takes_as_the_long_way_does(fields):
    rng, decoder, taken, left = random.Random(1), EventDecoder(Reading(fields=fields, warn=print)), 0, 0
    for _ in range(1_500):
        oddness = rng.choice([0.1, 0.6])
        values = [message(rng, oddness) for _ in range(rng.randint(0, 6))]
        is_usual, events = decoder.usual(values)
        taken_raw = [raw for raw, is_taken in zip(values, is_usual, strict=True) if is_taken]
        try:
            assert list(events) == [decoder.event(decoder.record(raw)) for raw in taken_raw], taken_raw
        except InputError as error:
            pytest.fail(f"the short cut took one of {taken_raw}, though {error}")
        taken, left = taken + len(taken_raw), left + len(values) - len(taken_raw)
    assert left > 500
    assert taken > 500 or fields.keys() & {"claim", "link"}


def test_an_odd_message_has_few_others_decoded_singly():
    parts = []

    class Batch(list):
        """Notes each part that is cut from it to be decoded again."""

        def __getitem__(self, rows):
            parts.append(Batch(super().__getitem__(rows)))
            return parts[-1]

    values = [json.dumps({"user": f"u{n}", "claim": "c1", "time": 1}).encode() for n in range(8_000)]
    values[0], values[5_000] = None, b"{"
    is_usual, events = EventDecoder().usual(Batch(values))
    assert np.flatnonzero(~is_usual).tolist() == [0, 5_000]
    assert events.users.to_pylist() == [f"u{n}" for n in range(8_000) if n not in (0, 5_000)]
    assert 0 < len(parts) < 200


@pytest.mark.parametrize(
    ("more", "is_taken"),
    [
        ({"id": 1, "text": "Look", "user_id": 7}, True),
        ({"op": "d", "before": {}}, False),
        ({"specversion": "1.0", "data": {}}, False),
    ],
)
def test_other_keys_keep_a_share_from_the_short_cut_only_if_they_could_be_an_envelopes(more, is_taken):
    share = {"user": "ana", "claim": "c1", "time": TIMES[0]}
    is_usual, _ = EventDecoder().usual([json.dumps(one).encode() for one in (share, share | more)])
    assert is_usual.tolist() == [True, is_taken]
