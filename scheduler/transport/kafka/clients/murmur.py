"""The partition that Java's client, kafka-python and librdkafka's `murmur2_random` give a key.

librdkafka tells where it has put a record only through a call into Python for that record, and kafka-python
works it out in Python.
"""

from collections.abc import Sequence

import numpy as np

from scheduler.core.arrays import Bytes, Longs, kernel

_SEED, _FACTOR, _WORD = 0x9747B28C, 0x5BD1E995, 0xFFFFFFFF


def partitions_of(keys: Sequence[bytes], count: int) -> Longs:
    lengths = np.fromiter(map(len, keys), np.int64, len(keys))
    return _partitions(np.frombuffer(b"".join(keys), np.uint8), lengths, count)


@kernel
def _partitions(joined: Bytes, lengths: Longs, count: int) -> Longs:
    partitions, at = np.empty_like(lengths), 0
    for index, length in enumerate(lengths):
        mixed, end = _SEED ^ length, at + length
        while at < end:
            size, word = min(end - at, 4), 0
            for byte in range(size):
                word |= int(joined[at + byte]) << 8 * byte
            if size == 4:
                word = word * _FACTOR & _WORD
                mixed = (mixed * _FACTOR ^ (word ^ word >> 24) * _FACTOR) & _WORD
            else:
                mixed = (mixed ^ word) * _FACTOR & _WORD
            at += size
        mixed = (mixed ^ mixed >> 13) * _FACTOR & _WORD
        partitions[index] = ((mixed ^ mixed >> 15) & 0x7FFFFFFF) % count
    return partitions
