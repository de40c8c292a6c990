import pytest

from scheduler.core.errors import InputError
from scheduler.core.units import SECOND
from scheduler.options import ReadingOptions, SchedulingOptions
from scheduler.options.sources import Sources
from scheduler.service.options import Configuration, DaemonOptions, MonitoringOptions
from scheduler.service.topology import Topology
from scheduler.transport.options import ClusterOptions

TOKEN = "correct-horse-battery"


def configured(**options):
    variables = {f"PREBUNK_{name.upper()}": str(value) for name, value in {"graph": "g", **options}.items()}
    groups = (DaemonOptions, SchedulingOptions, ClusterOptions, MonitoringOptions, ReadingOptions)
    return Configuration(*map(Sources({}, variables, None).load, groups))


def test_by_default_it_is_glop_on_pipes_with_nothing_exposed():
    config = configured()
    assert config.settings.solver == "glop"
    assert config.topology == Topology()
    assert config.monitoring.address() is None
    assert not config.monitoring.explain


def test_options_reach_the_wiring():
    topology = configured(
        bootstrap_servers="127.0.0.1:1", shards=3, session_timeout="6s", clock="event"
    ).topology
    assert (topology.shards, topology.session_timeout, topology.clock) == (3, 6 * SECOND, "event")


def test_the_log_is_told_of_every_secret_wherever_it_came_from(tmp_path):
    (file := tmp_path / "password").write_text("swordfish\n")
    sasl = {"sasl_mechanism": "PLAIN", "sasl_username": "ops", "sasl_password_file": file}
    config = configured(
        bootstrap_servers="127.0.0.1:1", kafka_setting="ssl_password=hunter2", explain_token=TOKEN, **sasl
    )
    assert sorted(config.secrets) == [TOKEN, "hunter2", "swordfish"]


def test_explain_beyond_loopback_needs_exactly_one_token(tmp_path):
    exposed = {"explain": True, "http": "0.0.0.0:9788"}
    assert configured(**exposed, explain_token=TOKEN).token == TOKEN
    (empty := tmp_path / "token").write_text("\n")
    for tokens, cause in (
        ({}, "personal data"),
        ({"explain_token_file": empty}, "at least 16"),
        ({"explain_token_file": empty, "explain_token": TOKEN}, "not both"),
    ):
        with pytest.raises(InputError, match=cause):
            _ = configured(**exposed, **tokens).token
