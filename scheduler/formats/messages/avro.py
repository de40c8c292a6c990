"""Decodes Avro, within limits that no payload can get round."""

import io
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import msgspec

from scheduler.core.errors import InputError
from scheduler.formats.limits import MAX_NESTING, shown


def avro_reader(name: str, schemas: Iterable[Any]) -> Callable[[bytes], object]:
    """The decoder for the last of `schemas`, which may refer to the others. Errors call it `name`."""
    import fastavro

    named: dict[str, Any] = {}
    *_, parsed = (fastavro.parse_schema(schema, named) for schema in schemas)
    _has_size(parsed, named, ())
    finite = fastavro.parse_schema(_unrolled(parsed, named, 0, set()))
    return partial(_read, name, partial(fastavro.schemaless_reader, writer_schema=finite))


def _read(name: str, read: Callable[[io.BytesIO], object], payload: bytes) -> object:
    """Decode to what the record would be in JSON: a timestamp, a UUID or a decimal becomes text."""
    stream = io.BytesIO(payload)
    try:
        record = msgspec.to_builtins(read(stream))
    except IndexError:
        raise InputError(f"not Avro of schema {name}, or nested over {MAX_NESTING} records deep") from None
    except Exception as error:
        raise InputError(f"not Avro of schema {name}: {shown(str(error) or repr(error))}") from None
    if stream.tell() < len(payload):
        raise InputError(f"not Avro of schema {name}: {len(payload) - stream.tell()} bytes are left over")
    return record


def _unrolled(schema: Any, named: dict[str, Any], depth: int, defined: set[str]) -> Any:
    """The schema with a copy of each named type for each depth, and at the limit a type that has no value.

    With a record that contains itself, a deep payload would overflow fastavro's stack and end the process.
    """
    match schema:
        case str() if schema in named:
            return _unrolled(named[schema], named, depth, defined)
        case list():
            return [_unrolled(branch, named, depth, defined) for branch in schema]
        case {"type": "array" | "map"}:
            key = "items" if schema["type"] == "array" else "values"
            return {"type": schema["type"], key: _unrolled(schema[key], named, depth, defined)}
        case {"type": "record" | "error" | "enum" | "fixed"}:
            if (name := f"depth{depth}.{schema['name']}") in defined:
                return name
            defined.add(name)
            if "fields" not in schema:
                return schema | {"name": name}
            if depth == MAX_NESTING:
                return {"type": "enum", "name": name, "symbols": []}
            types = {f["name"]: _unrolled(f["type"], named, depth + 1, defined) for f in schema["fields"]}
            return {
                "type": "record",
                "name": name,
                "fields": [{"name": n, "type": t} for n, t in types.items()],
            }
    return schema


def _has_size(schema: Any, named: dict[str, Any], inside: tuple[str, ...]) -> bool:
    """Whether a value takes up a byte or more.

    Refuses an array of values that take up nothing, since a few bytes could ask for any number of them.
    """

    def has_size(part: Any, *names: str) -> bool:
        return _has_size(part, named, inside + names)

    match schema:
        case str() if schema in inside:
            pass
        case str():
            return has_size(named[schema]) if schema in named else schema != "null"
        case list():
            for branch in schema:
                has_size(branch)
        case {"type": "record"}:
            return sum(has_size(field["type"], schema["name"]) for field in schema["fields"]) > 0
        case {"type": "array"} if not has_size(schema["items"]):
            raise InputError("it has an array of nothing")
        case {"type": "map"}:
            has_size(schema["values"])
        case {"type": "null"} | {"size": 0}:
            return False
    return True
