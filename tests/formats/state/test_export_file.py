import io

import pytest

from scheduler.core.errors import InputError
from scheduler.formats.state.export_file import ExportReader, ExportWriter, Manifest, read_export
from scheduler.formats.state.pieces import VERSION, Identity, Origin, Stored

ORIGIN = Origin(60, "wall", False, "shares", "an id", 1)
CHECKPOINTS = [Stored(2, b"first", (0, 2), ORIGIN), Stored(3, b"", (1, 2), ORIGIN)]
IDENTITY = Identity(2, 60, "wall", "shares", erasure_key=b"key")


def written(version=VERSION):
    writer = ExportWriter(stream := io.BytesIO())
    for stored in CHECKPOINTS:
        writer.add(stored)
    writer.finish(Manifest(version, IDENTITY, None))
    return stream.getvalue()


def test_what_is_written_is_read_back_as_often_as_wanted():
    reader = ExportReader(io.BytesIO(written()))
    assert (reader.manifest.identity, list(reader), list(reader)) == (IDENTITY, CHECKPOINTS, CHECKPOINTS)


def test_a_file_that_is_cut_or_changed_anywhere_is_refused():
    whole = written()
    for at in range(len(whole)):
        for damaged in (
            whole[:at],
            whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :],
            whole + whole[at:],
        ):
            with pytest.raises(InputError):
                ExportReader(io.BytesIO(damaged))


def test_a_later_format_and_a_missing_file_are_named(tmp_path):
    with (
        pytest.raises(InputError, match="backup: cannot be imported: No such file"),
        read_export(tmp_path / "backup"),
    ):
        pass
    with pytest.raises(InputError, match=f"in format {VERSION + 1}"):
        ExportReader(io.BytesIO(written(VERSION + 1)))
