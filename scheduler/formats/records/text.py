"""The one place where a file's bytes become text: encodings and line ends."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from scheduler.core.errors import InputError
from scheduler.formats.limits import MAX_LINE_BYTES, shown
from scheduler.formats.reading import DEFAULT_READING, Reading
from scheduler.formats.records.unpacking import read_chunks

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_XML_ENCODING = re.compile(rb"""<\?xml[^>]*encoding=["'](?!utf)([\w-]+)""")
_SAVE = "save or unpack it as CSV, JSON Lines or Parquet"
_NOT_TEXT = {
    b"PK\x03\x04": f"a zip archive or a workbook; {_SAVE}",
    b"\xd0\xcf\x11\xe0": f"an Excel 97 workbook; {_SAVE}",
    b"Obj\x01": f"an Avro container; {_SAVE}",
    b"ORC\x11": f"an ORC file; {_SAVE}",
    b"ARROW1\0": f"an Arrow or Feather file; {_SAVE}",
    b"SQLite format 3\0": f"an SQLite database; {_SAVE}",
    b"PAR1\x15": "a Parquet file, where text is wanted",
    b"version https://git-lfs": "a Git LFS pointer, not the file itself; fetch that with: git lfs pull",
    b"/annex/objects/": "a git-annex pointer, not the file itself; fetch that with: git annex get",
    b"<!doctype html": "a web page; download the raw file, or copy the JSON-LD out of it",
    b"<html": "a web page; download the raw file, or copy the JSON-LD out of it",
}
#: What Western European text in Windows-1252 does not have: a sign that is neither a letter nor common
#: punctuation, three accents in a row, an accented capital inside a word, or a pair that is UTF-8.
_NOT_WESTERN = re.compile(
    rb"[^\x00-\x7f\x80\x85\x91-\x94\x96\x97\xa0\xab\xb0\xbb\xc0-\xff]"
    rb"|[\xc0-\xff]{3}|[a-z][\xc0-\xde]|[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}"
    rb"|[A-Za-z][\x80\x91\x93\x96\x97][a-z]|(?<![A-Za-z\xc0-\xff])[\xc0-\xff]{2}(?![A-Za-z])"
)


class Block(NamedTuple):
    """Whole lines of valid UTF-8, each ended by a line feed."""

    #: The number of the first line, from 1.
    line: int
    data: bytes

    def lines(self) -> Iterator[tuple[int, bytes]]:
        return enumerate(self.data.split(b"\n")[:-1], self.line)


def fault(path: Path, line: int, cause: object) -> InputError:
    return InputError(f"{path}, line {line}: {cause}")


def check_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {shown(name)}; try one such as cp1252 or shift_jis") from None
    return name


def read_text(path: Path, reading: Reading = DEFAULT_READING) -> str:
    """The whole of a file that is small enough to hold, with line feeds for line ends."""
    return "".join(block.data.decode() for block in read_blocks(path, reading))


def read_blocks(path: Path, reading: Reading = DEFAULT_READING) -> Iterator[Block]:
    """A file of any size, in one pass, so that it may be a pipe."""
    return decoded_blocks(path, read_chunks(path, reading.limits), reading)


def decoded_blocks(path: Path, chunks: Iterator[bytes], reading: Reading) -> Iterator[Block]:
    line, decoder, head = 1, None, next(chunks, b"")
    start = head[:200].removeprefix(codecs.BOM_UTF8).lstrip().lower()
    for magic, kind in _NOT_TEXT.items():
        if start.startswith(magic.lower()):
            raise fault(path, 1, f"this is {kind}")
    if not reading.encoding and (declared := _XML_ENCODING.match(start)):
        with suppress(InputError):
            reading = replace(reading, encoding=check_encoding(declared[1].decode()))
    chunks = chain([head], chunks)
    if marked := _marked_encoding(head):
        decoder = _Decoder(path, marked)
        chunks = decoder.transcode(chunks)
    for data in _whole_lines(chunks):
        if len(data) > MAX_LINE_BYTES:
            raise fault(path, line, f"the line is longer than {MAX_LINE_BYTES:,} bytes")
        if not marked and not data.isascii():
            decoder = decoder or _Decoder.suited_to(path, Block(line, data), reading)
            data = decoder.decode(Block(line, data))
        if b"\0" in data:
            raise fault(path, line + data.count(b"\n", 0, data.index(0)), "a NUL byte: this is not text")
        if not data.isascii():  # Files that were joined have a byte-order mark where each began.
            data = re.sub(rb"(?m)^(?:\xef\xbb\xbf)+", b"", data) if codecs.BOM_UTF8 in data else data
        yield Block(line, data)
        line += data.count(b"\n")


def _marked_encoding(head: bytes) -> str | None:
    """By its byte-order mark or, for UTF-16 without one, by where the zero bytes of ASCII stand."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:4096:2].count(0), head[1:4096:2].count(0)
    if max(even, odd) > max(4 * min(even, odd), len(head[:4096]) // 16):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _whole_lines(chunks: Iterator[bytes]) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        data = rest + chunk
        # A carriage return at the very end may have its line feed in the next chunk.
        end = data.rfind(b"\n") + 1 or data.rstrip(b"\r").rfind(b"\r") + 1
        if not end and len(data) > MAX_LINE_BYTES:
            end = len(data)
        data, rest = data[:end], data[end:]
        if data:
            yield _with_line_feeds(data)
    if rest := rest.removesuffix(b"\x1a"):  # DOS's end-of-file mark
        yield _with_line_feeds(rest + b"\n")


def _with_line_feeds(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    # CR CR LF is what a CSV writer leaves on Windows when its file was opened as text.
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


class _Decoder:
    """From one encoding to UTF-8."""

    def __init__(self, path: Path, encoding: str, guessed: bool = False) -> None:
        self._path, self._encoding, self._guessed = path, encoding, guessed

    @classmethod
    def suited_to(cls, path: Path, block: Block, reading: Reading) -> "_Decoder":
        """Decided by the first block that is not ASCII. Legacy text is hardly ever valid UTF-8."""
        try:
            block.data.decode()
        except UnicodeDecodeError as error:
            if reading.encoding:
                return cls(path, check_encoding(reading.encoding))
            if not _NOT_WESTERN.search(block.data):
                line, byte = _byte_at(block, error.start)
                reading.warn(
                    f"{path}, line {line}: not UTF-8, so read as Windows-1252, in which 0x{byte.hex()} is "
                    f"{shown(byte.decode('cp1252'))}. If that is wrong, give --encoding"
                )
                return cls(path, "cp1252", guessed=True)
        return cls(path, "utf-8")

    def decode(self, block: Block) -> bytes:
        if self._guessed and (odd := _NOT_WESTERN.search(block.data)):
            raise self._refusal(*_byte_at(block, odd.start() + odd[0][:1].isascii()))
        try:
            text = block.data.decode(self._encoding)
            return block.data if self._encoding == "utf-8" else text.encode()
        except UnicodeError as error:
            raise self._refusal(*_byte_at(block, getattr(error, "start", 0))) from None

    def transcode(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """For encodings in which a line end can only be found after decoding."""
        decoder, line = codecs.getincrementaldecoder(self._encoding)(), 1
        try:
            for chunk in chunks:
                data = decoder.decode(chunk).encode()
                line += data.count(b"\n")
                yield data
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            line += error.object[: error.start].count(b"\n")
            raise fault(self._path, line, f"begins as {self._encoding}, but has {error.reason}") from None

    def _refusal(self, line: int, byte: bytes) -> InputError:
        remedy = "save the file as UTF-8, or name its code page with --encoding, such as cp1252 or cp1251"
        return fault(self._path, line, f"the byte 0x{byte.hex()} is not {self._encoding.upper()}; {remedy}")


def _byte_at(block: Block, position: int) -> tuple[int, bytes]:
    """The line number and the byte alone: in a configuration file, the rest of the line may be a secret."""
    return block.line + block.data.count(b"\n", 0, position), block.data[position : position + 1]
