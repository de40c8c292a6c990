"""A checkpoint is taken while the commit before it is still being written."""

from threading import Event
from types import SimpleNamespace
from unittest.mock import MagicMock, Mock

import pytest

from scheduler.core.limits import DEFAULT_LIMITS
from scheduler.service.shard.commits import Committer
from scheduler.service.shard.outbox import Outbox
from scheduler.service.shard.state import ShardState
from tests.core.worlds import random_world


def overlapping(write):
    """Commits of which none is written until a second checkpoint has been taken."""
    state, taken = ShardState(random_world(0).engine(incremental=True), Outbox(DEFAULT_LIMITS)), []
    log, second, take = (
        SimpleNamespace(wants_snapshot=True, has_snapshot_work=False),
        Event(),
        state.checkpoint,
    )

    def checkpoint(begin_snapshot):
        taken.append(take(begin_snapshot))
        if len(taken) == 2:
            second.set()
        return taken[-1]

    def commit(written):
        assert second.wait(30)
        log.wants_snapshot = False
        write(written.checkpoint)

    state.checkpoint = checkpoint
    return Committer(state, MagicMock(), SimpleNamespace(commit=commit), log)


def test_a_snapshot_that_the_log_has_not_seen_yet_is_not_begun_again():
    written = []
    commits = overlapping(written.append)
    for _ in range(3):
        commits.start()
    commits.wait()
    assert [checkpoint.state.begins for checkpoint in written] == [True, False, False]


def test_nothing_is_written_after_a_commit_that_failed():
    commits = overlapping(write := Mock(side_effect=OSError("fenced")))
    commits.start()
    with pytest.raises(OSError, match="fenced"):
        commits.start()
    assert write.call_count == 1
