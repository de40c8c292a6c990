"""What pipelines wrap a record in: Kafka Connect's schema, Debezium's change event, a CloudEvent.

They nest, as Debezium's does inside Connect's, so each is taken off in turn until a bare record is left.
"""

import base64
from dataclasses import dataclass, replace
from typing import Any

from scheduler.core.errors import InputError
from scheduler.formats.limits import shown
from scheduler.formats.messages.json_text import decode_json

#: Envelopes that are taken off one record at most. No real pipeline nests this many.
_MAX_ENVELOPES = 6


@dataclass(frozen=True, slots=True)
class Unwrapped:
    #: None if the envelope is empty, as a tombstone is.
    record: dict[str, Any] | None
    #: The time of the innermost envelope that has one, not yet parsed.
    time: Any = None
    #: The record is a row that was deleted.
    deleted: bool = False
    #: The `type` of a CloudEvent.
    cloud_type: Any = None


def unwrapped(value: object) -> Unwrapped:
    contents = Unwrapped(_record(value))
    for _ in range(_MAX_ENVELOPES):
        if contents.record is None:
            break
        keys = {key.lower(): value for key, value in contents.record.items()}  # ksqlDB has upper case.
        inner = _connect(keys) or _debezium(keys) or _cloud_event(keys)
        if inner is None:
            break
        contents = replace(
            inner,
            time=inner.time or contents.time,
            deleted=inner.deleted or contents.deleted,
            cloud_type=inner.cloud_type or contents.cloud_type,
        )
    return contents


def _connect(keys: dict[str, Any]) -> Unwrapped | None:
    return Unwrapped(_inner(keys["payload"])) if keys.keys() == {"schema", "payload"} else None


def _debezium(keys: dict[str, Any]) -> Unwrapped | None:
    operation = keys.get("op")
    if operation in ("t", "m") and isinstance(keys.get("source"), dict):
        # A table was truncated, or the log has a message that is no row.
        return Unwrapped(None, deleted=True)
    if operation not in ("c", "r", "u", "d") or not keys.keys() & {"before", "after"}:
        return None
    # The source's time is when the database made the change; the other, when the connector got to it.
    source = keys.get("source")
    made = source.get("ts_ms", source.get("TS_MS")) if isinstance(source, dict) else None
    row = _inner(keys.get("before" if operation == "d" else "after"))
    if row is None and operation != "d":
        raise InputError("the change event has no `after`; the connector must capture whole rows")
    return Unwrapped(row, made or keys.get("ts_ms"), deleted=operation == "d")


def _cloud_event(keys: dict[str, Any]) -> Unwrapped | None:
    if "specversion" not in keys or not keys.keys() & {"data", "data_base64", "source"}:
        return None
    data = keys.get("data")
    if isinstance(encoded := keys.get("data_base64"), str):
        try:
            data = decode_json(base64.b64decode(encoded, validate=True))
        except ValueError as error:
            raise InputError(f"the CloudEvent's data_base64 is not Base64 of JSON: {error}") from None
    record = _inner(data)
    if record is None:
        # Whatever it has to say is in extension attributes, beside a `type` that is not ours.
        record = {key: value for key, value in keys.items() if key not in ("specversion", "type")}
    elif "iodebeziumop" in keys:  # Debezium's converter moves the operation out to an attribute.
        record = (unwrapped(record).record or {}) | {"op": keys["iodebeziumop"]}
    return Unwrapped(record, keys.get("time"), cloud_type=keys.get("type"))


def _inner(value: object) -> dict[str, Any] | None:
    """An envelope may hold its record as text, as Debezium's does for MongoDB."""
    return _record(decode_json(value.encode()) if isinstance(value, str) else value)


def _record(value: object) -> dict[str, Any] | None:
    if value is None or isinstance(value, dict):
        return value
    raise InputError(f"expected a JSON object, not {shown(value)}")
