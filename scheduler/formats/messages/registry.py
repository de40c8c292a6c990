"""Schema Registry framing: a zero byte, a schema's id in four bytes, and then JSON or Avro."""

import io
import json
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any
from urllib.parse import quote, unquote, urlsplit

import msgspec

from scheduler.core.errors import InputError
from scheduler.formats.limits import shown
from scheduler.formats.messages.json_text import check_limits, decode_json
from scheduler.http_client import fetch

_HEADER_BYTES = 5
_ACCEPT = "application/vnd.schemaregistry.v1+json, */*"
_MAX_REPLY_BYTES = 8 * 1024 * 1024
#: The registry's own codes for a subject, a version and a schema that it does not have.
_NOT_FOUND = (40401, 40402, 40403)

_Reader = Callable[[bytes], object]


class RegistryDownError(OSError):
    """The registry gave no answer about a schema. The message is not at fault, and can be tried again."""


class _Reference(msgspec.Struct, frozen=True):
    subject: str
    version: int


class _Schema(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None


class Registry:
    """A Schema Registry. An id's schema never changes, so each is fetched once. Thread-safe."""

    def __init__(self, url: str, login: str | None = None) -> None:
        """`login` is USER:PASSWORD, which may stand in the URL instead. No request is made yet."""
        try:
            parts = urlsplit(url)
            is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            is_valid = False
        if not is_valid or "," in parts.netloc.rpartition("@")[2]:
            raise InputError("must be one URL, such as http://registry:8081")
        inside, _, host = parts.netloc.rpartition("@")
        #: The URL without the login, and so safe to log.
        self.url = f"{parts.scheme}://{host}{parts.path.rstrip('/')}"
        self.login = login or unquote(inside)
        self._readers: dict[int, _Reader] = {}

    def reader(self, number: int) -> _Reader:
        """The decoder for payloads of one schema. May block, and raise `RegistryDownError`."""
        if number not in self._readers:
            schema = self._schema(f"/schemas/ids/{number}")
            self._readers[number] = self._new_reader(number, schema)
        return self._readers[number]

    def probe(self) -> None:
        """Raises `RegistryDownError` unless the registry answers, and accepts the login."""
        if (status := self._get("/schemas/types")[0]) != 200:
            raise self._down(f"HTTP status {status}")

    def _new_reader(self, number: int, schema: _Schema) -> _Reader:
        kind = schema.schema_type or "AVRO"
        if kind == "JSON":
            return decode_json
        if kind != "AVRO":
            name = "Protobuf" if kind == "PROTOBUF" else shown(kind)
            return partial(_refuse, f"schema {number} is {name}, which is not read; use Avro or JSON")
        import fastavro
        from fastavro import _read_py

        texts, named, recursive = self._with_references(schema, set()), dict[str, Any](), set[str]()
        try:
            for text in texts:
                parsed = fastavro.parse_schema(json.loads(text), named)
            _has_size(parsed, named, (), recursive)
        except Exception as error:  # fastavro raises whatever its parser runs into.
            return partial(_refuse, f"the Avro schema {number} cannot be used: {shown(str(error))}")
        # A deep record overflows the compiled decoder's stack, which ends the process. Python's only raises.
        read = _read_py.schemaless_reader if recursive else fastavro.schemaless_reader
        return partial(_read_avro, number, partial(read, writer_schema=parsed))

    def _with_references(self, schema: _Schema, seen: set[_Reference]) -> list[str]:
        """The schema's text, preceded by that of each schema that it refers to."""
        texts = []
        for reference in schema.references or ():
            if reference not in seen:
                seen.add(reference)
                route = f"/subjects/{quote(reference.subject, safe='')}/versions/{reference.version}"
                texts += self._with_references(self._schema(route), seen)
        return [*texts, schema.schema]

    def _schema(self, route: str) -> _Schema:
        status, body = self._get(route)
        with suppress(msgspec.DecodeError, UnicodeDecodeError):
            if status == 200:
                return msgspec.json.decode(body, type=_Schema)
        # Any web server says 404 to a wrong URL. That must not turn the whole topic into dead letters.
        if status == 404 and (self._readers or any(b"%d" % code in body for code in _NOT_FOUND)):
            raise InputError(f"the Schema Registry has nothing at {route}")
        raise self._down("a reply that is not a schema" if status == 200 else f"HTTP status {status}")

    def _get(self, route: str) -> tuple[int, bytes]:
        try:
            return fetch(self.url + route, _ACCEPT, self.login, _MAX_REPLY_BYTES)
        except OSError as error:
            raise self._down(str(error)) from None

    def _down(self, cause: str) -> RegistryDownError:
        return RegistryDownError(f"cannot use the Schema Registry at {self.url}: {cause}")


def is_framed(raw: bytes) -> bool:
    return len(raw) > _HEADER_BYTES and raw[0] == 0


def decode_framed(raw: bytes, registry: Registry | None) -> object:
    """Framed JSON can do without a registry, since it needs no schema to be read."""
    check_limits(raw)
    number, payload = int.from_bytes(raw[1:_HEADER_BYTES]), raw[_HEADER_BYTES:]
    if registry:
        return registry.reader(number)(payload)
    if payload.startswith(b"{"):
        with suppress(InputError):
            return decode_json(payload)
    raise InputError(f"not JSON, but framed as Avro or Protobuf with schema {number}: give --schema-registry")


def _refuse(cause: str, payload: bytes) -> object:
    raise InputError(cause)


def _read_avro(number: int, read: Callable[[io.BytesIO], object], payload: bytes) -> object:
    """Decode to what the record would be in JSON: a timestamp, a UUID or a decimal becomes text."""
    stream = io.BytesIO(payload)
    try:
        record = msgspec.to_builtins(read(stream))
    except Exception as error:
        raise InputError(f"not Avro of schema {number}: {shown(str(error) or repr(error))}") from None
    if stream.tell() < len(payload):
        raise InputError(f"not Avro of schema {number}: {len(payload) - stream.tell()} bytes are left over")
    return record


def _has_size(schema: Any, named: dict[str, Any], inside: tuple[str, ...], recursive: set[str]) -> bool:
    """Whether a value takes up a byte or more. Adds the records that contain themselves to `recursive`.

    Refuses an array of values that take up nothing, since a few bytes could ask for any number of them.
    """

    def has_size(part: Any, *names: str) -> bool:
        return _has_size(part, named, inside + names, recursive)

    match schema:
        case str() if schema in inside:
            recursive.add(schema)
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
