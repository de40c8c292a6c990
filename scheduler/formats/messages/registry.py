"""Schema Registry framing: a schema's id or GUID, and then JSON or Avro.

An id is a zero byte and four more, and a GUID is a one and sixteen more. Either may be in a header instead.
"""

import json
import re
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from urllib.parse import quote, unquote, urlsplit
from uuid import UUID

import msgspec

from scheduler.core.errors import InputError
from scheduler.formats.limits import shown
from scheduler.formats.messages.avro import avro_reader
from scheduler.formats.messages.json_text import check_limits, decode_json
from scheduler.http_client import fetch

#: By its first byte, the length of the prefix that names a schema.
_PREFIX_BYTES = {b"\0": 5, b"\1": 17}
_ACCEPT = "application/vnd.schemaregistry.v1+json, */*"
_MAX_REPLY_BYTES = 8 * 1024 * 1024
#: The registry's own codes for a subject, a version and a schema that it does not have.
_NOT_FOUND = (40401, 40402, 40403)
#: A missing schema may yet be registered, so it is asked for again after this many seconds.
_ASK_AGAIN_AFTER, _MAX_MISSES = 60.0, 1_000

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
    #: In a context other than the default one, it starts with `:.CONTEXT:`.
    subject: str | None = None


class _Refusal(msgspec.Struct):
    error_code: int


class Registry:
    """A Schema Registry. An id's schema never changes, so each is fetched once. Thread-safe."""

    def __init__(self, url: str, login: str | None = None, topic: str | None = None) -> None:
        """`login` is USER:PASSWORD, which may stand in the URL instead. No request is made yet.

        Each *context* of a registry numbers its schemas apart. `topic`'s subject tells it which one is meant.
        """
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
        self._subject = topic and quote(f"{topic}-value", safe="")
        self._readers: dict[int | UUID, _Reader] = {}
        #: The refusals of the schemas that were found missing since the last time that these were cleared.
        self._misses: dict[int | UUID, _Reader] = {}
        self._clear_misses_at = 0.0

    def reader(self, number: int | UUID) -> _Reader:
        """The decoder for payloads of one schema. May block, and raise `RegistryDownError`."""
        if number in self._readers:
            return self._readers[number]
        if time.monotonic() > self._clear_misses_at or len(self._misses) >= _MAX_MISSES:
            self._misses, self._clear_misses_at = {}, time.monotonic() + _ASK_AGAIN_AFTER
        try:
            return self._misses.get(number) or self._readers.setdefault(number, self._new_reader(number))
        except InputError as error:
            return self._misses.setdefault(number, partial(_refuse, str(error)))

    def probe(self) -> None:
        """Raises `RegistryDownError` unless the registry answers, and accepts the login."""
        if (status := self._get("/schemas/types")[0]) != 200:
            raise self._down(f"HTTP status {status}")

    def _new_reader(self, number: int | UUID) -> _Reader:
        schema = self._find(number)
        kind = schema.schema_type or "AVRO"
        if kind == "JSON":
            return decode_json
        if kind != "AVRO":
            name = "Protobuf" if kind == "PROTOBUF" else shown(kind)
            return partial(_refuse, f"schema {number} is {name}, which is not read; use Avro or JSON")
        texts = self._with_references(schema, set())
        try:
            return avro_reader(str(number), map(json.loads, texts))
        except Exception as error:  # fastavro raises whatever its parser runs into.
            return partial(_refuse, f"the Avro schema {number} cannot be used: {shown(str(error))}")

    def _find(self, number: int | UUID) -> _Schema:
        if isinstance(number, UUID):
            return self._schema(f"/schemas/guids/{number}")
        if self._subject:
            with suppress(InputError):  # Producers need not name subjects after topics.
                return self._schema(f"/schemas/ids/{number}?subject={self._subject}")
        return self._schema(f"/schemas/ids/{number}")

    def _with_references(self, schema: _Schema, seen: set[_Reference]) -> list[str]:
        """The schema's text, preceded by that of each schema that it refers to."""
        texts, context = [], "".join(re.findall(r"^:\.[^:]*:", schema.subject or ""))
        for reference in schema.references or ():
            if reference not in seen:
                seen.add(reference)
                subject = quote(
                    ("" if reference.subject.startswith(":.") else context) + reference.subject, safe=""
                )
                # A version that is soft-deleted still defines the messages that were written with it.
                route = f"/subjects/{subject}/versions/{reference.version}?deleted=true"
                texts += self._with_references(self._schema(route), seen)
        return [*texts, schema.schema]

    def _schema(self, route: str) -> _Schema:
        status, body = self._get(route)
        with suppress(msgspec.DecodeError, UnicodeDecodeError):
            if status == 200:
                return msgspec.json.decode(body, type=_Schema)
            # Any web server or proxy may say 404. That must not turn sound messages into dead letters.
            if status == 404 and msgspec.json.decode(body, type=_Refusal).error_code in _NOT_FOUND:
                raise InputError(f"the Schema Registry has nothing at {route.partition('?')[0]}")
        raise self._down("a reply that is not a schema" if status == 200 else f"HTTP status {status}")

    def _get(self, route: str) -> tuple[int, bytes]:
        try:
            return fetch(self.url + route, _ACCEPT, self.login, _MAX_REPLY_BYTES)
        except OSError as error:
            raise self._down(str(error)) from None

    def _down(self, cause: str) -> RegistryDownError:
        return RegistryDownError(f"cannot use the Schema Registry at {self.url}: {cause}")


def with_schema_header(raw: bytes | None, headers: Iterable[tuple[str, bytes | None]]) -> bytes | None:
    """The value, framed with the schema that its headers name, if any. A JSON object needs no schema."""
    prefix = dict(headers).get("__value_schema_id")
    if raw is None or not prefix or raw.startswith(b"{") or not is_framed(prefix + b" "):
        return raw
    return prefix + raw


def is_framed(raw: bytes) -> bool:
    return len(raw) > _PREFIX_BYTES.get(raw[:1], len(raw))


def decode_framed(raw: bytes, registry: Registry | None) -> object:
    """Framed JSON can do without a registry, since it needs no schema to be read."""
    check_limits(raw)
    name, payload = raw[1 : (end := _PREFIX_BYTES[raw[:1]])], raw[end:]
    number = UUID(bytes=name) if raw[0] else int.from_bytes(name)
    if registry:
        return registry.reader(number)(payload)
    if payload.startswith(b"{"):
        with suppress(InputError):
            return decode_json(payload)
    raise InputError(f"not JSON, but framed as Avro or Protobuf with schema {number}: give --schema-registry")


def _refuse(cause: str, payload: bytes) -> object:
    raise InputError(cause)
