"""`prebunk-scheduler import`: gives a new group the state in an export. `staging.py` has the steps."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, cast

import msgspec

from scheduler.core.errors import InputError
from scheduler.formats.state.export_file import ExportReader, read_export
from scheduler.formats.state.pieces import COMMON_PART, Origin, Stored
from scheduler.service import staging
from scheduler.service.group_state import find_topic, topic_id
from scheduler.service.topology import Topology
from scheduler.transport.kafka.cluster import Cluster


def import_group(cluster: Cluster, group: str, path: Path, changes: Mapping[str, Any]) -> str:
    """`changes` are the fields of `Identity` that are not to be the file's. Returns a message to print."""
    with read_export(path) as export:
        exported = export.manifest.identity
        identity = msgspec.structs.replace(exported, **changes)
        if identity.shadow != exported.shadow and identity.output_topic == exported.output_topic:
            raise InputError(
                f"{path} is from a {'shadow' if exported.shadow else 'live'} group that wrote to "
                f"{exported.output_topic}, and the new group is not one: give it another --output-topic"
            )
        topology = Topology(
            cluster=cluster,
            group=group,
            shards=identity.shards,
            input_topic=identity.input_topic,
            output_topic=identity.output_topic,
            erase_within=identity.erase_within,
        )
        ends = list({stored.part: stored for stored in export}.values())
        origins = {cast(Origin, end.origin) for end in ends}
        old = staging.recover(cluster, topology)
        for state in staging.logs_of(cluster, old) if old else ():
            # An import of the same file that no shard has taken in yet may be replaced.
            if (first := next(state.stored(fenced=False), None)) and first.origin not in origins:
                raise InputError(
                    f"the group {group} has state already, which an import would destroy. Name a new --group"
                )
        name, input_id = identity.input_topic, topic_id(cluster, identity.input_topic)
        reads_on = find_topic(cluster, name) and all(each.read_from(name, input_id) for each in origins)
        checkpoints = export if reads_on else _with_common_part(export, ends)
        copies = staging.Copies(identity, export.manifest.erased_at, checkpoints)
        staging.replace_state(cluster, topology, old, lambda: copies)
    flags = {**identity.flags(), "--output-topic": identity.output_topic}
    options = " ".join(f"{flag} {value}" for flag, value in flags.items() if value)
    reads = "on from where the old group stopped" if reads_on else "from the start"
    return (
        f"The group {group} has the state, and will read {identity.input_topic} {reads}. "
        f"Start it with --group {group} {options}{' --shadow' * identity.shadow}"
    )


def _with_common_part(export: ExportReader, ends: list[Stored]) -> Iterator[Stored]:
    """The checkpoints for a group with another input, in which parts that were behind cannot catch up.

    Every new shard then also gets the part that had read furthest, for its choices, retractions and follows.
    `ends` has each part's last checkpoint.
    """
    offsets = {end.part: {p: at.offset for p, at in end.cursors().items() if at.offset} for end in ends}
    furthest = max(
        ends, key=lambda end: (cast(Origin, end.origin).exported_at, sum(offsets[end.part].values()))
    )
    yield from (stored for stored in export if stored.part != COMMON_PART)
    if any(theirs != offsets[furthest.part] for theirs in offsets.values()):
        yield from (stored._replace(part=COMMON_PART) for stored in export if stored.part == furthest.part)
