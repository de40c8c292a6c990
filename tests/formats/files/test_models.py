import math
import tomllib
from pathlib import Path

import numpy as np
import pytest

from scheduler.core.errors import InputError
from scheduler.core.model import Budget, Model
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, HOUR, MINUTE
from scheduler.formats.files.models import read_model, with_model, write_model

VERSION_2 = Path(__file__).parent / "fixtures" / "model-v2.toml"


def test_a_file_of_version_1_still_opens():
    """Never edit the fixture: add one for each new version."""
    assert read_model(Path(__file__).parent / "fixtures" / "model-v1.toml") == Model(
        tick=HOUR, probability=0.0125, half_life=5_432_100_000, dilution=0.5, origin_boost=3, calibration=0.75
    )


def test_a_file_of_version_2_opens_and_is_written_back(folder):
    budget = Budget(1.5, 1.05, 1.48, 1.01, 0.3, "leveled", 0.9, 2, 30 * DAY)
    model = read_model(VERSION_2)
    assert model == Model(HOUR, 0.0125, 6 * HOUR, 0.5, 4, 0.75, min_risk=0.12, budget=budget)
    write_model(model, folder.path)
    assert read_model(folder.path) == model


def test_past_shares_round_trip_whatever_the_ids(folder):
    past = (("did:plc:a.b", 3), ('"é"\n', 1), ("17", 2), ("tick", 4))
    model = Model(ageing=0.1, crowding=0.2, fatigue=0.3, past_shares=past)
    write_model(model, folder.path, {"evidence": {"claims": 5}})
    assert read_model(folder.path) == model


def test_in_version_1_a_table_named_budget_is_a_note(folder):
    assert read_model(folder.save('tick = "1h"\nprobability = 0.1\n[budget]\neuros = 5')).budget is None


@pytest.mark.parametrize(
    ("file", "given", "used"),
    [(None, None, 0.33), ("model-v1.toml", None, 0.33), ("model-v2.toml", None, 0.12)]
    + [("model-v2.toml", given, given) for given in (0, 0.33)],
)
def test_the_files_threshold_applies_unless_one_is_given(file, given, used, caplog):
    assert with_model(Settings("leveled", HOUR), file and VERSION_2.with_name(file), given).min_risk == used
    assert not caplog.text


def test_a_threshold_that_was_chosen_for_other_settings_gets_a_warning(caplog):
    with_model(Settings(beta=0.5), VERSION_2, None)
    assert "chosen for --tick 1h --policy leveled --beta 0.9, so" in caplog.text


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
    write_model(model, folder.path, {"rates": {"a.b": 0.5}})
    assert read_model(folder.path) == model
    saved = tomllib.loads(folder.path.read_text())
    assert (saved["version"], saved["rates"]) == (2, {"a.b": 0.5})


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("version = 3", "line 1: model version 3 is not known"),
        ("version = 2\nmin_risk = 1.5", "line 2: .* from 0 to 1"),
        ("version = 2\npast_shares = 3", "line 2: past_shares must be a table"),
        ("version = 2\n[past_shares]\nana = -1", "ana.* must have a count"),
        ("version = 2\n[past_shares]\nana.example = 1", "an id with a dot needs quotes"),
        ("version = 2\nbudget = 1.5", "line 2: the table budget"),
        ("version = 2\n[budget]\nmax_volume = 1.5", "the table budget .*max_peak"),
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
