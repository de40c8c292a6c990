"""Where commands write, and the check that they overwrite none of their inputs."""

from pathlib import Path

from replay.sources.options import DATASET_FILES
from scheduler.core.errors import InputError
from scheduler.options import Options, option


class FolderOptions(Options):
    out: Path = option(..., "The folder to write to.", metavar="DIR")


def prepared(path: Path, *inputs: Options) -> Path:
    """`path`, with its folder made. Call it before long work, which a bad path would otherwise waste."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, where a file is to be written")
    for group in inputs:
        for item in group.declared():
            if not isinstance(given := getattr(group, item.name), Path):
                continue
            if item.name != "dataset" and given.resolve() == path.resolve().parent:
                cause = f"is in the folder that is read as {item.flag}, and would become a part"
                raise InputError(f"{path} {cause}")
            read = [given / name for name in DATASET_FILES] if given.is_dir() else [given]
            if path.is_file() and any(file.exists() and path.samefile(file) for file in read):
                raise InputError(f"{path} is read as {item.flag}, and would be overwritten")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
