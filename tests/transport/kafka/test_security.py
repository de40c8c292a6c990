"""SASL over TLS, as a user with no more rights than docs/guarantees.md lists."""

import logging
import shutil
import subprocess
from dataclasses import replace
from types import SimpleNamespace

import pytest

from scheduler.core.errors import InputError
from scheduler.core.events import Share
from scheduler.core.settings import Settings
from scheduler.service.group_state import prepare
from scheduler.transport.kafka.checkpoint_log import TOPIC_CONFIGS
from scheduler.transport.kafka.clients.base import ClusterError
from scheduler.transport.kafka.cluster import describe_topic, ensure_topic
from scheduler.transport.options import ClusterOptions
from tests.broker import LocalBroker, NoBrokerError, free_port
from tests.core.worlds import START, World, chain
from tests.raw_kafka import grant, rights_of
from tests.service.hosting import Hosted, await_output, hosted, pairs, produce, wired
from tests.service.operating import eventually

PASSWORD = "correct-horse"
WORLD = World(chain("a", "b"), None, [], Settings())
LOGIN = "org.apache.kafka.common.security"


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """The broker's plain listener is its administrator's."""
    if not shutil.which("openssl"):
        pytest.skip("making a certificate needs openssl")
    folder, port = tmp_path_factory.mktemp("secured"), free_port()
    request = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=broker -keyout key.pem -out ca.pem"
    command = ["openssl", *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    (folder / "broker.pem").write_text((folder / "key.pem").read_text() + (folder / "ca.pem").read_text())
    settings = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": str(folder / "broker.pem"),
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": (
            f'{LOGIN}.plain.PlainLoginModule required user_daemon="{PASSWORD}";'
        ),
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": f"{LOGIN}.scram.ScramLoginModule required;",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
    }
    scram = ["--add-scram", f"SCRAM-SHA-512=[name=daemon,password={PASSWORD}]"]
    try:
        with LocalBroker(folder, settings=settings, secured_port=port, format_arguments=scram) as broker:
            yield SimpleNamespace(plain=broker.address, address=f"127.0.0.1:{port}", ca=folder / "ca.pem")
    except NoBrokerError as error:
        pytest.skip(f"no Kafka to configure: {error}")


def logged_in(secured, **changes):
    options = {
        "bootstrap_servers": secured.address,
        "tls_ca_file": secured.ca,
        "sasl_mechanism": "PLAIN",
        "sasl_username": "daemon",
        "sasl_password": PASSWORD,
    }
    return ClusterOptions(**{**options, **changes}).cluster()


def may_see(cluster, topic):
    with cluster.client.admin() as admin:
        try:
            describe_topic(admin, topic)
        except InputError:
            return False
    return True


@pytest.mark.kafka
@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-512"])
def test_the_daemon_runs_and_recovers_on_topics_made_for_it(secured, unique, mechanism, tmp_path, caplog):
    topology = wired(secured.plain, unique, clock="wall")
    prepare(topology.cluster, topology, WORLD.settings)
    grant(topology.cluster, rights_of(topology))
    (tmp_path / "password").write_text(f"{PASSWORD}\n")
    cluster = logged_in(
        secured, sasl_mechanism=mechanism, sasl_password=None, sasl_password_file=tmp_path / "password"
    )
    eventually(lambda: may_see(cluster, topology.input_topic))
    caplog.set_level(logging.DEBUG)
    for count, claims in enumerate((["x"], ["x", "y"]), 1):
        produce(topology, [(0, None), *((0, Share("a", claim, START)) for claim in claims)])
        with hosted(WORLD, replace(topology, cluster=cluster)) as host:
            output = await_output(host, topology, count)
    assert pairs(output) == [("b", "x"), ("b", "y")]
    assert PASSWORD not in caplog.text + repr(cluster)


@pytest.mark.kafka
def test_a_small_record_limit_that_may_not_be_read_is_named_when_it_is_hit(secured, unique):
    topology, cluster = wired(secured.plain, unique, clock="wall"), logged_in(secured)
    ensure_topic(topology.cluster, topology.state_topic, 1, {**TOPIC_CONFIGS, "max.message.bytes": "100"})
    ensure_topic(topology.cluster, topology.dead_letter_topic)
    grant(topology.cluster, rights_of(topology))
    eventually(lambda: may_see(cluster, topology.input_topic))
    with pytest.raises(InputError, match=f"too large for the topic {unique}.state: raise its max.message"):
        Hosted(WORLD, replace(topology, cluster=cluster)).join()


@pytest.mark.kafka
def test_a_topic_that_may_not_be_created_is_named_with_what_it_needs(secured, unique):
    topology, cluster = wired(secured.plain, unique, shards=4), logged_in(secured)
    ensure_topic(topology.cluster, topology.dead_letter_topic)
    grant(topology.cluster, [("READ", "TOPIC", unique)])
    eventually(lambda: may_see(cluster, topology.input_topic))
    with pytest.raises(InputError, match=f"{unique}.state .* 4 partitions, cleanup.policy=compact"):
        Hosted(WORLD, replace(topology, cluster=cluster)).join()


@pytest.mark.kafka
@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"sasl_password": "wrong"}, "Authentication"), ({"tls": True, "tls_ca_file": None}, "certificate")],
)
def test_a_wrong_password_or_an_untrusted_certificate_is_named(secured, changes, cause):
    cluster = logged_in(secured, kafka_setting={"bootstrap_timeout_ms": "6000"}, **changes)
    with pytest.raises(ClusterError, match=cause), cluster.client.admin():
        pass


def test_settings_pass_through_with_their_types():
    given = {"linger.ms": "7", "check_crcs": "False", "compression_type": "none", "client_rack": "Rack-A"}
    settings = ClusterOptions(bootstrap_servers="127.0.0.1:9092", kafka_setting=given).cluster().settings
    typed = {"linger_ms": 7, "check_crcs": False, "compression_type": None, "client_rack": "Rack-A"}
    assert settings == {"security_protocol": "PLAINTEXT", **typed}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kafka_setting": {"isolation_level": "read_uncommitted"}}, "cannot be changed"),
        ({"kafka_setting": {"buffer_memory": "1"}}, "No such configuration property"),
        ({"sasl_username": "daemon"}, "SASL needs"),
        ({"tls_ca_file": __file__}, "cannot be used for TLS"),
        ({"bootstrap_servers": "127.0.0.1"}, "HOST:PORT"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        ClusterOptions(**{"bootstrap_servers": "127.0.0.1:9092", **options}).cluster()
