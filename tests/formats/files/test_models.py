import math
import tomllib
from pathlib import Path

import numpy as np
import pytest

from scheduler.core.errors import InputError
from scheduler.core.model import Model
from scheduler.core.units import HOUR, MINUTE
from scheduler.formats.files.models import read_model, write_model


def test_a_file_of_version_1_still_opens():
    """Never edit the fixture: add one for each new version."""
    assert read_model(Path(__file__).parent / "fixtures" / "model-v1.toml") == Model(
        tick=HOUR, probability=0.0125, half_life=5_432_100_000, dilution=0.5, origin_boost=3, calibration=0.75
    )


def test_what_a_file_leaves_out_is_plain_si_whatever_the_defaults_are(folder):
    content = (
        '# \N{CYRILLIC CAPITAL LETTER ZHE}\N{CYRILLIC CAPITAL LETTER YA}\ntick = "60s"\nprobability = 0.01'
    )
    assert read_model(folder.save(content.encode("cp1251"))) == Model(
        tick=MINUTE, probability=0.01, half_life=math.inf, dilution=0, origin_boost=1, calibration=1
    )


@pytest.mark.parametrize("half_life", [math.inf, 1_234_567.0])
def test_a_model_round_trips_and_its_notes_are_tables(folder, half_life):
    model = Model(tick=MINUTE, probability=np.float64(1 / 3), half_life=half_life)
    write_model(model, folder.path, {"rates": {"a.b": np.float32(0.5), "none": None}, "tick": np.arange(2)})
    assert read_model(folder.path) == model
    saved = tomllib.loads(folder.path.read_text())
    assert (saved["version"], saved["rates"], saved["notes"]) == (1, {"a.b": 0.5}, {"tick": [0, 1]})


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("version = 2", "line 1: model version 2 is not known"),
        ('tick = "1h"\nprobability = 2', "line 2: .* from 0 to 1"),
        ('tick = "1h"\nprobability = nan', "line 2: .* a number"),
        ('tick = "1h"\nhalflife = "1h"', "line 2: .* did you mean half_life"),
        ("tick = 60", "line 1: .* a unit"),
        ("\ntick = 60s", "line 2: not TOML.* in quotes"),
        ("probability = 0.1", "has no tick"),
    ],
)
def test_a_bad_model_is_refused(folder, content, cause):
    with pytest.raises(InputError, match=f"input.csv.*{cause}"):
        read_model(folder.save(content))
