import bz2
import gzip
import lzma
import os

import pytest

from scheduler.core.errors import InputError
from scheduler.core.limits import Limits
from scheduler.formats.records.text import read_blocks, read_text

TEXT = "follower,followee\nJosé,Zoë\nanna,bert\n"
SAVED = {
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16-be without a mark": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "cr cr lf": TEXT.replace("\n", "\r\r\n").encode(),
    "no last line end": TEXT[:-1].encode(),
    "gzip": gzip.compress(TEXT.encode("utf-16")),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
}


@pytest.mark.parametrize("block_bytes", [7, 1 << 20])
@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_text(folder, name, block_bytes):
    folder.limits = Limits(block_bytes=block_bytes)
    assert folder.read(read_text, SAVED[name]) == TEXT
    assert not folder.warnings
    blocks = read_blocks(folder.path, folder.reading())
    assert [line for block in blocks for line, _ in block.lines()] == [1, 2, 3]


def test_western_text_is_read_as_windows_1252_with_a_warning(folder):
    assert folder.read(read_text, TEXT.encode("cp1252")) == TEXT
    assert folder.warned("line 2", "é", "--encoding")


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Иван", "cp1251"), ("山田", "cp932"), ("王", "gbk"), ("Michał", "cp1250"), ("José", "cp850")],
)
def test_another_code_page_needs_the_flag(folder, name, encoding):
    content = f"anna\n{name}\n"
    with pytest.raises(InputError, match=r"input.csv, line 2: .*--encoding"):
        folder.read(read_text, content.encode(encoding))
    assert folder.read(read_text, content.encode(encoding), encoding=encoding) == content
    assert folder.read(read_text, content.encode(), encoding=encoding) == content


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(TEXT.encode(), mtime=0)[:-12], "cut off"),
        (b"PK\x03\x04...", "workbook"),
        (b"anna,bert\n" * 9 + b"a\0\n", "line 10: a NUL"),
        (TEXT.encode() + b"Zo\xeb\n", "line 4: .* not UTF-8"),
        (TEXT.encode("utf-16")[:-1], "utf-16"),
    ],
)
def test_what_is_not_text_is_refused(folder, content, cause):
    with pytest.raises(InputError, match=cause):
        folder.read(read_text, content)


def test_xml_says_which_code_page_it_is_in(folder):
    content = '<?xml version="1.0" encoding="GBK"?>\n<a>王</a>\n'
    assert (folder.read(read_text, content.encode("gbk")), folder.warnings) == (content, [])


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    for path in (tmp_path / "absent", tmp_path):
        with pytest.raises(InputError, match=path.name):
            read_text(path)


def test_a_pipe_can_be_read():
    source, sink = os.pipe()
    os.write(sink, SAVED["gzip"])
    os.close(sink)
    assert read_text(f"/dev/fd/{source}") == TEXT
    os.close(source)
