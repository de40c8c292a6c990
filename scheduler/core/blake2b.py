"""BLAKE2b (RFC 7693) of every text in a column.

`hashlib` gives the same, for three Python calls a text. At one text for each delivery that was a sixth of all
that a shard does, and all of it under the GIL.
"""

from typing import Any

import numpy as np

from scheduler.core.arrays import Bytes, Ints, Texts, buffers, from_buffers, inner, kernel

_BLOCK = 128
_HEX = np.frombuffer(b"0123456789abcdef", np.uint8)
# The RFC's constants: the first state, and the order in which each round takes a block's words.
_IV = np.array(
    [
        *(0x6A09E667F3BCC908, 0xBB67AE8584CAA73B, 0x3C6EF372FE94F82B, 0xA54FF53A5F1D36F1),
        *(0x510E527FADE682D1, 0x9B05688C2B3E6C1F, 0x1F83D9ABFB41BD6B, 0x5BE0CD19137E2179),
    ],
    np.uint64,
)
_ROUNDS = (
    "0123456789abcdef ea489fd61c02b753 b8c052fdae367194 7931dcbe265a40f8 905724afe1bc683d 2c6a0b834d75fe19 "
    "c51fed4a0763928b db7ec13950f4862a 6fe9b308c2d714a5 a2847615fb9e3cd0 0123456789abcdef ea489fd61c02b753"
)
_SIGMA = np.array([[int(digit, 16) for digit in order] for order in _ROUNDS.split()], np.uint8)


def hex_digests(column: Texts, size: int) -> Texts:
    """Of `size` bytes each, up to 64."""
    offsets = np.arange(len(column) + 1, dtype=np.int32) * np.int32(2 * size)
    return from_buffers(offsets, _digests(*buffers(column), size))


@kernel
def _digests(offsets: Ints, data: Bytes, size: int) -> Bytes:
    digits = np.empty((len(offsets) - 1, 2 * size), np.uint8)
    state, words = np.empty(8, np.uint64), np.empty(16, np.uint64)
    digest, block = state.view(np.uint8), words.view(np.uint8)
    for row in range(len(digits)):
        for word in range(8):
            state[word] = _IV[word]
        state[0] ^= np.uint64(0x01010000 | size)
        start, length = offsets[row], offsets[row + 1] - offsets[row]
        for done in range(0, max(length, 1), _BLOCK):
            words[:], taken = 0, min(length - done, _BLOCK)
            for byte in range(taken):
                block[byte] = data[np.uint32(start + done + byte)]
            _compress(state, words, np.uint64(done + taken), done + taken == length)
        for byte in range(size):
            digits[row, 2 * byte] = _HEX[digest[byte] >> 4]
            digits[row, 2 * byte + 1] = _HEX[digest[byte] & 15]
    return digits.reshape(-1)


@inner
def _compress(state: Any, words: Any, count: Any, is_last: bool) -> None:
    """The working state is a square of words, with the rows a to d. Locals keep it in registers."""
    a0, a1, a2, a3 = state[0], state[1], state[2], state[3]
    b0, b1, b2, b3 = state[4], state[5], state[6], state[7]
    c0, c1, c2, c3 = _IV[0], _IV[1], _IV[2], _IV[3]
    d0, d1, d2, d3 = _IV[4] ^ count, _IV[5], ~_IV[6] if is_last else _IV[6], _IV[7]
    for n in range(len(_SIGMA)):
        a0, b0, c0, d0 = _mix(a0, b0, c0, d0, words[_SIGMA[n, 0]], words[_SIGMA[n, 1]])
        a1, b1, c1, d1 = _mix(a1, b1, c1, d1, words[_SIGMA[n, 2]], words[_SIGMA[n, 3]])
        a2, b2, c2, d2 = _mix(a2, b2, c2, d2, words[_SIGMA[n, 4]], words[_SIGMA[n, 5]])
        a3, b3, c3, d3 = _mix(a3, b3, c3, d3, words[_SIGMA[n, 6]], words[_SIGMA[n, 7]])
        a0, b1, c2, d3 = _mix(a0, b1, c2, d3, words[_SIGMA[n, 8]], words[_SIGMA[n, 9]])
        a1, b2, c3, d0 = _mix(a1, b2, c3, d0, words[_SIGMA[n, 10]], words[_SIGMA[n, 11]])
        a2, b3, c0, d1 = _mix(a2, b3, c0, d1, words[_SIGMA[n, 12]], words[_SIGMA[n, 13]])
        a3, b0, c1, d2 = _mix(a3, b0, c1, d2, words[_SIGMA[n, 14]], words[_SIGMA[n, 15]])
    for word, change in enumerate((a0 ^ c0, a1 ^ c1, a2 ^ c2, a3 ^ c3, b0 ^ d0, b1 ^ d1, b2 ^ d2, b3 ^ d3)):
        state[word] ^= change


@inner
def _mix(a: Any, b: Any, c: Any, d: Any, first: Any, second: Any) -> tuple[Any, Any, Any, Any]:
    for word, turn_d, turn_b in ((first, 32, 24), (second, 16, 63)):
        a += b + word
        d = _rotate(d ^ a, turn_d)
        c += d
        b = _rotate(b ^ c, turn_b)
    return a, b, c, d


@inner
def _rotate(word: Any, bits: int) -> Any:
    return word >> np.uint64(bits) | word << np.uint64(64 - bits)
