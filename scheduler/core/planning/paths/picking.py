"""Copies the flagged values of an array, inside a kernel.

It goes by way of bits. A branch on each flag would be mispredicted, and a store whose place hangs on the flag
holds up the next load wherever the processor does not speculate past stores, as on many virtual machines.
"""

from typing import Any, TypeAlias

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from scheduler.core.arrays import Bools, inner

Bits: TypeAlias = NDArray[np.uint64]

#: A product with eight bytes of 0 or 1 has them as the bits of its top byte.
_BYTES_TO_BITS = np.uint64(0x0102040810204080)


@inner
def new_flags(most: int) -> Bools:
    return np.empty(64 * (most // 64 + 1), np.bool_)


@inner
def as_bits(flags: Bools, count: int) -> Bits:
    """The first so many of `new_flags`. It overwrites both those and the rest."""
    size = count // 64 + 1
    flags[count : 64 * size] = False
    packed, eights = flags.view(np.uint8), flags.view(np.uint64)
    for place in range(8 * size):
        packed[place] = eights[place] * _BYTES_TO_BITS >> np.uint64(56)
    return eights[:size]


@inner
def pick(bits: Bits, values: NDArray[Any], into: NDArray[Any]) -> int:
    """Begins `into` with the values whose bit is set, and returns how many those are."""
    count, one = np.uint64(0), np.uint64(1)
    for place in range(len(bits)):
        word, base = bits[place], np.uint64(64 * place)
        while word:
            into[count] = values[base + trailing_zeros(word)]
            count, word = count + one, word & (word - one)
    return int(np.int64(count))
