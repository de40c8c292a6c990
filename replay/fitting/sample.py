"""Fewer guarded users who stand for all of them, so that a large recording is fitted in bounded time."""

import math

import numpy as np
import pyarrow.compute as pc

from replay.recording import Recording
from replay.scoring.history import History
from scheduler.core.arrays import NO_INTS, Doubles, Longs, Texts
from scheduler.core.events import GUARD

_LEAST_USERS = 200


def some_users(history: History, hops: int, most_paths: int, offset: float = 0.5) -> Longs:
    """Guarded users whom about `most_paths` paths of `hops` follows reach from all shares together.

    They are taken at even steps through the ranking by such paths, so the sample has its due of the busy
    users, who get most prebunks. Another `offset`, from 0 to below 1, gives other users.
    """
    paths, guarded = paths_to(history, hops), np.flatnonzero(history.ever_guarded)
    size = max(_LEAST_USERS, math.ceil(len(guarded) * most_paths / max(paths[guarded].sum(), 1)))
    if size >= len(guarded):
        return guarded
    ranked = guarded[np.argsort(paths[guarded], kind="stable")]
    return ranked[((np.arange(size) + offset) * len(guarded) / size).astype(np.int64)]


def paths_to(history: History, hops: int) -> Doubles:
    """By user, the paths of `hops` follows that reach them from all shares together."""
    follows, count = history.follows, len(history.names)
    sharers = np.concatenate([NO_INTS, *(life.sharers.users for life in history.lives)])
    paths = np.bincount(sharers, minlength=count).astype(np.float64)
    for _ in range(hops):
        paths[:] = np.bincount(follows.to.users, np.repeat(paths, np.diff(follows.indptr)), count)
    return paths


def guarding_only(users: Texts, recording: Recording, guarded: Texts | None) -> tuple[Recording, Texts]:
    """The recording and the list of guarded users, changed so that nobody else is ever guarded."""
    kept = recording.keeping(lambda step: pc.or_(step.kinds != GUARD, pc.is_in(step.users, users)))
    return kept, users if guarded is None else users.filter(pc.is_in(users, guarded))
