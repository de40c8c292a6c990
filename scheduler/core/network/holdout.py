"""The control group: guarded users who get nothing, so that the effect of prebunks can be measured.

Users are picked by SHA-256 of their id, which any database can compute and which is independent of sharding.
The rule is documented, and any trial under way depends on it: it must never change.
"""

from hashlib import sha256

import numpy as np

from scheduler.core.arrays import Bools, Texts


def is_held_out(user: str, part: float) -> bool:
    """Whether the user is in the control group, a fraction `part` of users. Raising `part` removes nobody."""
    return part > 0 and int.from_bytes(sha256(b"holdout:" + user.encode()).digest()[:4]) < part * 2**32


def held_out(users: Texts, part: float) -> Bools:
    if not part:
        return np.zeros(len(users), np.bool_)
    return np.fromiter((is_held_out(user, part) for user in users.to_pylist()), np.bool_, len(users))
