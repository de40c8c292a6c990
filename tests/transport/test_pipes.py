"""A source that is told to finish returns every byte that it took from its pipe."""

import os
import time

from scheduler.transport.pipes import PipeSource


def lines_until(source, done, wait):
    lines, deadline = [], time.monotonic() + 30
    while not done(lines):
        assert time.monotonic() < deadline
        lines += [message.value for messages in source.poll(wait) for message in messages]
    return lines


def test_finishing_completes_the_line_that_was_begun_and_leaves_the_rest_unread(tmp_path):
    lines = [b"%069d" % number for number in range(20_000)]
    (tmp_path / "input").write_bytes(b"\n".join(lines))
    with (tmp_path / "input").open("rb") as stream:
        source = PipeSource(stream)
        taken = lines_until(source, bool, wait=1)
        source.finish()
        taken += lines_until(source, lambda _: source.exhausted, wait=0)
        left = stream.read().splitlines()
    assert left
    assert taken + left == lines


def test_finishing_does_not_wait_for_a_writer_that_stalls_in_mid_line():
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb") as stream, os.fdopen(writing, "wb", buffering=0) as feed:
        feed.write(b"whole\nha")
        source = PipeSource(stream)
        assert lines_until(source, bool, wait=1) == [b"whole"]
        source.finish()
        assert lines_until(source, lambda _: source.exhausted, wait=0) == [b"ha"]
