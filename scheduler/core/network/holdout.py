"""The control group: guarded users who get nothing, so that the effect of prebunks can be measured.

The hash is SHA-256, which any database can repeat and which has nothing in common with the shards' hash.
It is documented, and a trial that is under way depends on it: it must never change.
"""

from hashlib import sha256

import numpy as np

from scheduler.core.arrays import Bools, Texts


def is_held_out(user: str, part: float) -> bool:
    """Whether the user is in the control group. A larger `part` holds out everyone a smaller one does."""
    return part > 0 and int.from_bytes(sha256(b"holdout:" + user.encode()).digest()[:4]) < part * 2**32


def held_out(users: Texts, part: float) -> Bools:
    if not part:
        return np.zeros(len(users), np.bool_)
    return np.fromiter((is_held_out(user, part) for user in users.to_pylist()), np.bool_, len(users))
