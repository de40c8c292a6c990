"""Write deploy/schemas from the types in scheduler.formats.wire. A test fails until this follows a change."""

import json
from pathlib import Path

from scheduler.formats.messages import json_schemas

for name, schema in json_schemas().items():
    Path(__file__).with_name("schemas").joinpath(f"{name}.json").write_text(
        json.dumps(schema, indent=2) + "\n"
    )
