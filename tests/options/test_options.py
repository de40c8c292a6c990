from pathlib import Path

import pytest
import typer
from pydantic import SecretStr
from typer.testing import CliRunner

from scheduler.core.errors import InputError
from scheduler.core.settings import Settings
from scheduler.core.units import HOUR, MINUTE
from scheduler.options import Options, ReadingOptions, SchedulingOptions, option, with_options
from scheduler.options.sources import Sources


class SampleOptions(Options):
    sample_name: str = option(..., "Required.")
    sample_switch: bool = option(False, "A switch.")
    sample_secret: SecretStr | None = option(None, "A secret.")
    sample_pairs: dict[str, str] = option({}, "Pairs.")


@pytest.fixture
def config(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "prebunk.toml").write_bytes(text.encode(encoding))
        return tmp_path / "prebunk.toml"

    return save


def invoke(*arguments, **variables):
    """The result, and the values that the command was given."""
    app, seen = typer.Typer(), []

    @app.command()
    @with_options
    def command(scheduling: SchedulingOptions, sample: SampleOptions, plain: int = 0) -> None:
        seen.extend([scheduling, sample, plain])

    result = CliRunner().invoke(app, list(map(str, arguments)), env=variables, catch_exceptions=False)
    return result, seen


def test_a_flag_beats_a_variable_which_beats_the_file_which_beats_the_default(config):
    path = config('horizon = 3\nbeta = 0.1\n[any]\nTICK = "5m"\nclaim_ttl = "1h"\nsample-name = 7', "utf-16")
    _, (scheduling, sample, plain) = invoke(
        *("--horizon", 5, "--config", path, "--plain", 1),
        PREBUNK_HORIZON="4",
        PREBUNK_BETA="0,5",
        PREBUNK_TICK="",
    )
    assert scheduling.settings("glop") == Settings(
        horizon=5, beta=0.5, tick=5 * MINUTE, claim_ttl=HOUR, solver="glop"
    )
    assert (sample.sample_name, plain) == ("7", 1)


def test_switches_pairs_and_secrets(config):
    _, (_, sample, _) = invoke(
        *("--sample-name", "x", "--sample-pairs", "a=1,2", "--sample-pairs", "b=="),
        PREBUNK_SAMPLE_SECRET="hidden",
        PREBUNK_CONFIG=str(config("sample_switch = true")),
    )
    assert (sample.sample_switch, sample.sample_pairs) == (True, {"a": "1,2", "b": "="})
    assert sample.sample_secret.get_secret_value() == "hidden"
    assert invoke("--sample-name", "x", "--sample-secret", "hidden")[0].exit_code == 2


def test_a_path_in_the_file_is_relative_to_the_file(config):
    path = config('users = "guarded.txt"')
    assert Sources({}, {}, path).load(SchedulingOptions).users == path.with_name("guarded.txt")
    assert Sources({"users": "here.txt"}, {}, path).load(SchedulingOptions).users == Path("here.txt")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\nbeta = 2", "line 2: beta: must be above 0 and at most 1"),
        ("horizon = true", "line 1: horizon: must be a valid integer"),
        ("tick = 60", "line 1: tick: .* a unit"),
        ('policy = "soon"', "line 1: policy: must be one of"),
        ('\npolcy = "early"', "line 2: 'polcy': no such option; did you mean policy"),
        ("min-risk = 0.1\nmin_risk = 0.2", "line 2: min-risk: given twice"),
        ("beta = 0,5", "line 1: not TOML.* decimal point"),
        ('users = "C:\\Users\\a.txt"', "line 1: not TOML.* single quotes"),
    ],
)
def test_a_bad_file_is_refused_with_file_line_and_cause(config, text, cause):
    with pytest.raises(InputError, match=f"prebunk.toml, {cause}"):
        Sources({}, {}, config(text)).load(SchedulingOptions)


def test_an_error_names_the_flag_or_variable_at_fault():
    with pytest.raises(InputError, match=r"PREBUNK_BETA: .*; --horizon: "):
        invoke("--horizon", 0, PREBUNK_BETA="nan")
    with pytest.raises(InputError, match="give --sample-name, PREBUNK_SAMPLE_NAME"):
        invoke()
    with pytest.raises(InputError, match="--encoding: unknown encoding"):
        Sources({"encoding": "hex"}, {}, None).load(ReadingOptions)


def test_a_broken_line_is_not_quoted_since_it_may_be_a_secret(config, caplog):
    for encoding in ("utf-8", "cp1252", "cp850"):
        with pytest.raises(InputError) as failure:
            Sources({}, {}, config("sample-secret = hunter2é", encoding))
        assert "hunter2" not in str(failure.value) + caplog.text


def test_a_misspelled_variable_gets_a_warning_and_a_foreign_one_none(caplog):
    Sources({}, {"PREBUNK_POLCY": "early", "PREBUNK_SERVICE_HOST": "10.0.0.1"}, None)
    assert ["PREBUNK_POLICY" in message for message in caplog.messages] == [True]


def test_the_graph_cache_follows_xdg_and_can_be_turned_off(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert ReadingOptions().reading().cache == tmp_path / "prebunk-scheduler"
    assert ReadingOptions(graph_cache="off").reading().cache is None
