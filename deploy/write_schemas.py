"""Write deploy/schemas from the messages' types. A test fails until this follows a change to them."""

import json
from pathlib import Path
from typing import Any, cast

import msgspec

from scheduler.formats.messages.shapes import Claim, Content, DeadLetter, Delivery, Input


def json_schemas() -> dict[str, dict[str, Any]]:
    """A JSON Schema for each topic's messages, by name."""
    kinds = {"event": Input, "delivery": Delivery, "claim": Claim, "dead-letter": DeadLetter}
    dialect = "https://json-schema.org/draft/2020-12/schema"
    schemas: dict[str, dict[str, Any]] = {
        name: {"$schema": dialect, **msgspec.json.schema(kind)} for name, kind in kinds.items()
    }
    # What the types cannot say: a default tag, and fields of which one is enough.
    del schemas["event"]["discriminator"]
    events = schemas["event"]["$defs"]
    events["Share"]["required"].remove("type")
    events["Share"]["anyOf"] = [{"required": ["claim"]}, {"required": ["link"]}]
    events["Follow"]["required"].remove("type")
    for name in ("Follow", "Unfollow"):
        events[name]["anyOf"] = [{"required": ["follower"]}, {"required": ["user", "type"]}]
    events["Prebunk"]["anyOf"] = [
        {"required": [field]} for field in (*Content.__struct_fields__, "appearances")
    ]
    return cast(dict[str, dict[str, Any]], json.loads(json.dumps(schemas)))  # With lists for tuples.


if __name__ == "__main__":
    for name, schema in json_schemas().items():
        Path(__file__).with_name("schemas").joinpath(f"{name}.json").write_text(
            json.dumps(schema, indent=2) + "\n"
        )
