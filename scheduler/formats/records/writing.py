"""Writing files: whole or not at all, and with ids that stay text."""

import gzip
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, cast

import pyarrow.compute as pc

from scheduler.core.arrays import Texts, buffers
from scheduler.core.errors import InputError
from scheduler.formats.limits import shown

ROWS_AT_ONCE = 1 << 18

#: What a spreadsheet would run as a formula. Leading apostrophes count, so that ours can be removed again.
_FORMULA = r"'*\s*[=+@\t-]"
_NEEDS_QUOTES = r'[",;|\s\x{a0}\x{1a}\x{feff}]|^[#%/`{\[<]'


@contextmanager
def replacing(path: Path, *, backup: bool = False) -> Iterator[IO[bytes]]:
    """A stream whose bytes become the file at the end, so a reader never sees half. `.gz` compresses.

    A `backup` is never compressed, only its owner may read it, and it is on disk before it replaces the file.
    """
    path = Path(path)
    # A device, a pipe or a link must be written through, not replaced.
    is_special = path.is_symlink() or (path.exists() and not path.is_file())
    target = path if is_special else path.with_name(f".{path.name}.{os.urandom(4).hex()}.part")
    try:
        with ExitStack() as stack:
            path.parent.mkdir(parents=True, exist_ok=True)
            if backup and not target.exists():
                target.touch(0o600)
            stream: IO[bytes] = stack.enter_context(target.open("wb"))
            if path.suffix == ".gz" and not backup:
                stream = cast(Any, stack.enter_context(gzip.GzipFile("", "wb", 3, stream, mtime=0)))
            yield stream
            if backup and not is_special:
                stream.flush()
                os.fsync(stream.fileno())
        if not is_special:
            target.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None
    finally:
        if not is_special and target.exists():
            target.unlink()


def id_cells(ids: Texts) -> Texts:
    """Ids as CSV cells that a spreadsheet takes for text, and that our readers give back exactly."""
    if len(unfit := ids.filter(pc.match_substring_regex(ids, r"[\r\x00]|\n\x{feff}"))):
        raise InputError(f"the id {shown(unfit[0].as_py())} has a control character that CSV cannot keep")
    is_negative_number = pc.match_substring_regex(ids, r"^-\d+$")
    is_formula = pc.and_not(pc.match_substring_regex(ids, f"^{_FORMULA}"), is_negative_number)
    cells = pc.if_else(is_formula, joined("'", ids), ids)
    quoted = joined('"', pc.replace_substring(cells, '"', '""'), '"')
    return pc.if_else(pc.match_substring_regex(cells, _NEEDS_QUOTES), quoted, cells)


def unescaped(cells: Texts) -> Texts:
    """Without the apostrophe that keeps a spreadsheet from running a cell."""
    if not pc.any(pc.starts_with(cells, "'")).as_py():
        return cells
    return pc.replace_substring_regex(cells, f"^'({_FORMULA})", r"\1", max_replacements=1)


def joined(*parts: Texts | str) -> Texts:
    return pc.binary_join_element_wise(*parts, "")


def write_lines(stream: IO[bytes], *parts: Texts | str) -> None:
    """A line for each row: these columns and constants, side by side."""
    offsets, data = buffers(joined(*parts, "\n"))
    stream.write(data[offsets[0] : offsets[-1]].data)
