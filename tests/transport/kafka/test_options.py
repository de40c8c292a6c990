"""Which client the options choose, and what it is told. Nothing here connects."""

import logging
import sys

import pytest
from confluent_kafka import KafkaException, Producer

from scheduler.core.errors import InputError
from scheduler.transport.kafka.clients import librdkafka_settings
from scheduler.transport.kafka.clients.kafka_python import knows
from scheduler.transport.options import ClusterOptions

OAUTH = {"sasl_mechanism": "OAUTHBEARER", "sasl_username": "daemon", "sasl_password": "secret"}
URL = "https://127.0.0.1:1/token"


def cluster_with(**options):
    return ClusterOptions(**{"bootstrap_servers": "127.0.0.1:1", **options}).cluster()


def test_settings_pass_through_with_their_types():
    given = {"linger.ms": "7", "check_crcs": "False", "compression_type": "none", "client_rack": "Rack-A"}
    typed = {"linger_ms": 7, "check_crcs": False, "compression_type": None, "client_rack": "Rack-A"}
    assert cluster_with(kafka_setting=given).settings == {"security_protocol": "PLAINTEXT", **typed}


def test_librdkafka_gets_kafka_pythons_settings_in_its_own_words_and_its_own_as_they_are():
    given = {"fetch_max_wait_ms": "7", "compression_type": "none", "socket.keepalive.enable": "true"}
    cluster = cluster_with(kafka_setting={**given, "heartbeat_interval_ms": "100"})
    assert cluster.client.name == "librdkafka"
    assert librdkafka_settings.translate(cluster.settings) == {
        "security.protocol": "PLAINTEXT",
        "fetch.wait.max.ms": "7",
        "compression.type": "none",
        "socket.keepalive.enable": "true",
    }


def test_each_client_knows_its_side_of_every_translation():
    assert all(map(knows, (*librdkafka_settings.LIBRDKAFKA_NAMES, *librdkafka_settings.NOT_PASSED_ON)))
    for name in librdkafka_settings.LIBRDKAFKA_NAMES.values():
        try:
            Producer({name: "1", "log_level": 0})
        except KafkaException as error:
            refusal = error.args[0].str()
        else:
            refusal = ""
        assert "No such configuration property" not in refusal


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({}, "librdkafka"),
        ({"tls": True, "kafka_setting": {"ssl_check_hostname": "false"}}, "librdkafka"),
        ({"kafka_client": "kafka-python"}, "kafka-python"),
        (
            {"kafka_setting": {"max_block_ms": "1"}},
            "kafka-python, because librdkafka has nothing like kafka-python's setting max_block_ms",
        ),
        ({"kafka_setting": {"sasl_mechanism": "GSSAPI"}}, "kafka-python, because librdkafka cannot log in"),
        ({"kafka_setting": {"batch_size": "0"}}, "kafka-python, because librdkafka refuses a setting"),
    ],
)
def test_the_log_says_which_client_is_used_and_why_auto_falls_back(options, told, caplog):
    caplog.set_level(logging.INFO, "scheduler")
    assert told.startswith(cluster_with(**options).client.name)
    assert caplog.text.count(f"The Kafka client is {told}") == 1


def test_without_the_extra_auto_is_kafka_python_and_librdkafka_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "confluent_kafka", None)
    assert cluster_with().client.name == "kafka-python"
    with pytest.raises(InputError, match=r"pip install '\.\[fast]'"):
        cluster_with(kafka_client="librdkafka")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kafka_setting": {"isolation_level": "read_uncommitted"}}, "cannot be changed"),
        ({"kafka_setting": {"request.required.acks": "1"}}, "cannot be changed"),
        ({"kafka_setting": {"buffer_memory": "1"}}, "No such configuration property"),
        ({"kafka_setting": {"socket.keepalive.enable": "1"}, "kafka_client": "kafka-python"}, "no setting"),
        ({"kafka_setting": {"max_block_ms": "1"}, "kafka_client": "librdkafka"}, "nothing like"),
        ({"kafka_setting": {"sasl.password": "1"}}, "use the TLS and SASL options"),
        ({"sasl_username": "daemon"}, "SASL needs"),
        ({"tls_ca_file": __file__}, "cannot be used for TLS"),
        ({"bootstrap_servers": "127.0.0.1"}, "HOST:PORT"),
        (OAUTH, "needs --oauth-token-url"),
        ({"oauth_token_url": URL}, "need --sasl-mechanism OAUTHBEARER"),
        ({**OAUTH, "oauth_token_url": "http://login.invalid/token"}, "must be https"),
        ({**OAUTH, "oauth_token_url": "https://daemon:secret@127.0.0.1:1/"}, "no login"),
        ({**OAUTH, "oauth_token_url": URL, "oauth_extension": {"auth": "x"}}, "SASL allows"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        cluster_with(**options)
