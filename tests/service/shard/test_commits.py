"""A checkpoint is taken while the commit before it is still being written."""

from threading import Event
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from scheduler.core.limits import DEFAULT_LIMITS
from scheduler.service.shard.commits import Commits
from scheduler.service.shard.memory import ShardMemory
from scheduler.service.shard.outbox import Outbox
from tests.core.worlds import random_world


def overlapping(write):
    """Commits of which none is written until a second checkpoint has been taken."""
    memory, taken = ShardMemory(random_world(0).engine(incremental=True), Outbox(DEFAULT_LIMITS)), []
    log, second, take = SimpleNamespace(wants_snapshot=True, has_chores=False), Event(), memory.checkpoint

    def checkpoint(begin_snapshot):
        taken.append(take(begin_snapshot))
        if len(taken) == 2:
            second.set()
        return taken[-1]

    def commit(_deliveries, _dead_letters, checkpoint):
        assert second.wait(30)
        log.wants_snapshot = False
        write(checkpoint)

    memory.checkpoint = checkpoint
    return Commits(memory, SimpleNamespace(commit=commit), log, Mock(), is_wall=False)


def test_a_snapshot_that_the_log_has_not_seen_yet_is_not_begun_again():
    written = []
    commits = overlapping(written.append)
    for _ in range(3):
        commits.start([], [], 0)
    commits.wait()
    assert [checkpoint.state.begins for checkpoint in written] == [True, False, False]


def test_nothing_is_written_after_a_commit_that_failed():
    commits = overlapping(write := Mock(side_effect=OSError("fenced")))
    commits.start([], [], 0)
    with pytest.raises(OSError, match="fenced"):
        commits.start([], [], 0)
    assert write.call_count == 1
