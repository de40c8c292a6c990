"""Cuts a JSON file into its objects, whether they stand one a line, in an array, or indented."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from scheduler.formats.records.cells import is_remark
from scheduler.formats.records.text import Block, fault

#: Each object's first line, and its text.
Objects = list[tuple[int, bytes]]

_BETWEEN = re.compile(r"(?:[\s,\[\]]+|(?:#|//|```)[^\n]*)*+")


def is_json(first_line: str) -> bool:
    return re.match(r'\[?\s*(\{\s*(["\'}]|$)|\]?$)', first_line) is not None


def json_objects(path: Path, first_line: str, blocks: Iterator[Block]) -> Iterator[Objects]:
    """A block's worth at a time. Only a file with one object a line is read without holding all of it."""
    if first_line.startswith("{") and first_line.endswith("}"):
        for block in blocks:
            yield [(line, raw) for line, raw in block.lines() if raw[:1] == b"{" or _has_content(raw)]
    else:
        yield list(_scattered(path, "".join(block.data.decode() for block in blocks)))


def _has_content(raw: bytes) -> bool:
    text = raw.decode().strip()
    return bool(text) and not is_remark(text) and not text.startswith(("#", "//"))


def _scattered(path: Path, text: str) -> Iterator[tuple[int, bytes]]:
    decoder = json.JSONDecoder(parse_int=str)  # Only the extent of each value is wanted here.
    line, end, depth = 1, 0, 0
    while True:
        between = gap[0] if (gap := _BETWEEN.match(text, end)) else ""
        start, line = end + len(between), line + between.count("\n")
        brackets = re.sub(r"(?:#|//|```).*", "", between)
        depth += brackets.count("[") - brackets.count("]")
        if start == len(text):
            break
        try:
            _, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise fault(path, error.lineno, f"not JSON: {error.msg.removesuffix(' at')}") from None
        except RecursionError:
            raise fault(path, line, "nested too deeply") from None
        yield line, text[start:end].encode()
        line += text.count("\n", start, end)
    if depth:
        raise fault(path, line - 1, "the array's brackets do not match; is the file cut off?")
