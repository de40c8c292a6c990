"""A replay's deliveries to a file: JSON Lines, or Parquet if the name says so."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import pyarrow as pa
from msgspec import inspect

from scheduler.core.deliveries import Deliveries
from scheduler.formats.messages import shapes
from scheduler.formats.messages.codec import encode_deliveries
from scheduler.formats.records.writing import replacing

_ROW_GROUP_BYTES = 32 * 1024 * 1024


def written(deliveries: Iterable[Deliveries], path: Path) -> Iterator[Deliveries]:
    """The same deliveries, each written as it passes."""
    if path.suffix.lower() in (".parquet", ".pq"):
        yield from _as_parquet(deliveries, path)
        return
    with replacing(path) as file:
        for part in deliveries:
            file.writelines(value + b"\n" for _, value in encode_deliveries(part))
            yield part


def _as_parquet(deliveries: Iterable[Deliveries], path: Path) -> Iterator[Deliveries]:
    """By way of the messages, so that the two forms cannot differ."""
    import pyarrow.json
    import pyarrow.parquet

    schema = pa.schema(_arrow_type(inspect.type_info(shapes.Delivery)))
    lines = bytearray()

    def flush() -> None:
        if lines:
            reading = pyarrow.json.ReadOptions(block_size=len(lines))
            parsing = pyarrow.json.ParseOptions(explicit_schema=schema)
            writer.write_table(pyarrow.json.read_json(pa.BufferReader(bytes(lines)), reading, parsing))
            lines.clear()

    with replacing(path) as file, pyarrow.parquet.ParquetWriter(file, schema) as writer:
        for part in deliveries:
            for _, value in encode_deliveries(part):
                lines.extend(value + b"\n")
                if len(lines) > _ROW_GROUP_BYTES:
                    flush()
            yield part
        flush()


def _arrow_type(kind: inspect.Type) -> pa.DataType:
    match kind:
        case inspect.Metadata(extra_json_schema={"format": "date-time"}):
            return pa.timestamp("us", "UTC")
        case inspect.Metadata():
            return _arrow_type(kind.type)
        case inspect.UnionType():
            return _arrow_type(next(each for each in kind.types if not isinstance(each, inspect.NoneType)))
        case inspect.StructType():
            return pa.struct([(field.encode_name, _arrow_type(field.type)) for field in kind.fields])
        case inspect.FloatType():
            return pa.float64()
        case inspect.BoolType():
            return pa.bool_()
    return pa.string()
