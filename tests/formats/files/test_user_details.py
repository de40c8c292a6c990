"""What the users table says besides who is guarded."""

import json
from functools import partial

import pytest

from scheduler.core.errors import InputError
from scheduler.core.settings import Settings
from scheduler.formats.files.users import read_users, with_users

read = partial(with_users, Settings(daily_cap=1))


def languages(settings):
    return dict(zip(*(each.to_pylist() for each in vars(settings.user_languages).values()), strict=True))


@pytest.mark.parametrize(
    "header",
    [
        "time_zone,language",
        "TZ,Lang",
        "Timezone Name,locale",
        "user_timezone,preferredLanguage",
        "zone,language_code",
    ],
)
def test_a_zone_and_a_language_are_used_under_their_usual_names(folder, header):
    settings, ids = folder.read(read, f"id,{header}\na,Asia/Tokyo,de_AT\nb,,NO\nc,,n/a\n")
    assert (len(ids), settings.zones.names.to_pylist()) == (3, ["Asia/Tokyo"])
    assert (languages(settings), folder.warnings) == ({"a": "de-at", "b": "no"}, [])


def test_languages_need_no_quiet_hours_and_a_bad_one_costs_only_itself(folder):
    settings, ids = folder.read(partial(with_users, Settings()), "user,lang\na,German\nb,fr\nc,en\nc,it\n")
    assert (len(ids), languages(settings)) == (3, {"b": "fr", "c": "it"})
    assert folder.warned("'German'")
    assert folder.warned("'c' has two languages")


def test_a_bad_time_zone_is_refused_unless_the_column_may_be_another_kind_of_zone(folder):
    with pytest.raises(InputError, match="line 2: 'north' is not a time zone"):
        folder.read(read, "user,tz\na,north\n")
    assert len(folder.read(read, "user,zone\na,north\n")[1]) == 1
    assert folder.warned("'north'")


@pytest.mark.parametrize(
    ("content", "column"),
    [
        *(
            (f"user,{name}\na,0\n", name)
            for name in ("Opted In", "opt_out", "is_active", "push_enabled", "Status")
        ),
        ("user,name,segment\na,A,new\nb,B,Unsubscribed\n", "segment"),
        ("\n".join(map(json.dumps, [{"user": "a"}, {"user": "b", "prefs": {"consent": False}}])), "consent"),
    ],
)
@pytest.mark.parametrize("reader", [read, read_users])
def test_a_column_that_looks_like_consent_is_named(folder, reader, content, column):
    folder.read(reader, content)
    assert folder.warned(f"{column}' may", "opted out")
    assert len(folder.warnings) == 1


@pytest.mark.parametrize("content", ["user,name,statuses_count\ndeleted,A,5\n", "user\nblocked\n"])
def test_other_columns_and_ids_are_not(folder, content):
    folder.read(read, content)
    assert not folder.warnings
