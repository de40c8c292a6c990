"""`prebunk-replay convert`."""

from replay.commands.outputs import FolderOptions, write_recording
from replay.sources.options import SourceOptions, load
from scheduler.console import progress
from scheduler.options import ReadingOptions, with_options


@with_options
def command(source: SourceOptions, files: ReadingOptions, output: FolderOptions) -> None:
    """Write a recording as graph.csv, which the daemon reads, and events.jsonl."""
    with progress("Reading"):
        recording = load(source, files.reading())
    write_recording(recording, output.out, source)
