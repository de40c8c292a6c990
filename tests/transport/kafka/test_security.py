"""SASL over TLS, as a user with no more rights than docs/deployment.md lists."""

import logging
import os
import shutil
import subprocess
import time
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import pytest

from scheduler.core.errors import InputError
from scheduler.core.events import Share
from scheduler.core.settings import Settings
from scheduler.service.admin.changes import Changes
from scheduler.service.admin.shards import Shards
from scheduler.service.group_state import prepare
from scheduler.service.monitoring.health import Health
from scheduler.transport.kafka.checkpoint_log import TOPIC_CONFIGS
from scheduler.transport.kafka.clients.base import ClusterError
from scheduler.transport.kafka.cluster import describe_topic, ensure_topic
from scheduler.transport.options import ClusterOptions
from tests.broker import LocalBroker, NoBrokerError, free_port
from tests.core.worlds import START, World, chain
from tests.raw_kafka import CLIENT_VARIABLE, grant, rights_of
from tests.service.hosting import Hosted, await_output, hosted, pairs, produce, wired
from tests.service.operating import eventually
from tests.transport.kafka.token_endpoint import SECRET, token_endpoint

pytestmark = pytest.mark.slow

PASSWORD = "correct-horse"
WORLD = World(chain("a", "b"), None, [], Settings())
LOGIN = "org.apache.kafka.common.security"


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """The broker's plain listener is its administrator's. The other wants a certificate and a login."""
    if not shutil.which("openssl"):
        pytest.skip("making a certificate needs openssl")
    folder, port = tmp_path_factory.mktemp("secured"), free_port()
    request = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=broker -keyout key.pem -out ca.pem"
    command = ["openssl", *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    (folder / "broker.pem").write_text((folder / "key.pem").read_text() + (folder / "ca.pem").read_text())
    encrypt = f"openssl pkey -in key.pem -aes256 -passout pass:{PASSWORD} -out locked.pem"
    subprocess.run(encrypt.split(), cwd=folder, check=True, capture_output=True)
    settings = {
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": str(folder / "ca.pem"),
        "listener.name.sasl_ssl.ssl.client.auth": "required",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": str(folder / "broker.pem"),
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512,OAUTHBEARER",
        # It takes unsigned tokens, but checks their time and scope, and hangs up as one expires.
        "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": (
            f'{LOGIN}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker" '
            'unsecuredValidatorRequiredScope="kafka";'
        ),
        "listener.name.sasl_ssl.oauthbearer.connections.max.reauth.ms": "3600000",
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
            yield SimpleNamespace(plain=broker.address, address=f"127.0.0.1:{port}", folder=folder)
    except NoBrokerError as error:
        pytest.skip(f"no Kafka to configure: {error}")


def logged_in(secured, group="unknown", **changes):
    options = {
        "bootstrap_servers": secured.address,
        "kafka_client": os.environ.get(CLIENT_VARIABLE, "auto"),
        "tls_ca_file": secured.folder / "ca.pem",
        "tls_cert_file": secured.folder / "broker.pem",
        "sasl_mechanism": "PLAIN",
        "sasl_username": "daemon",
        "sasl_password": PASSWORD,
    }
    return ClusterOptions(**{**options, **changes}).cluster(group)


def may_see(cluster, topic):
    with cluster.client.admin() as admin:
        try:
            describe_topic(admin, topic)
        except InputError:
            return False
    return True


@pytest.mark.kafka
@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-512"])
def test_the_daemon_runs_and_recovers_on_topics_made_for_it(
    secured, unique, mechanism, tmp_path, caplog, client
):
    topology = wired(secured.plain, unique, clock="wall")
    prepare(topology.cluster, topology, WORLD.settings)
    grant(topology.cluster, rights_of(topology))
    (tmp_path / "password").write_text(f"{PASSWORD}\n")
    options = {"sasl_password": None, "sasl_password_file": tmp_path / "password"}
    if mechanism != "PLAIN":
        files = {"tls_cert_file": secured.folder / "ca.pem", "tls_key_file": secured.folder / "locked.pem"}
        options |= {**files, "tls_key_password": PASSWORD, "group": unique}
    cluster = logged_in(secured, sasl_mechanism=mechanism, **options)
    eventually(lambda: may_see(cluster, topology.input_topic))
    caplog.set_level(logging.DEBUG)
    for count, claims in enumerate((["x"], ["x", "y"]), 1):
        produce(topology, [(0, None), *((0, Share("a", claim, START)) for claim in claims)])
        with hosted(WORLD, replace(topology, cluster=cluster)) as host:
            output = await_output(host, topology, count)
    assert pairs(output) == [("b", "x"), ("b", "y")]
    assert PASSWORD not in caplog.text + repr(cluster)


@pytest.mark.kafka
def test_a_small_record_limit_that_may_not_be_read_is_named_when_it_is_hit(secured, unique, client):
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
def test_a_wrong_password_or_an_untrusted_certificate_is_named(secured, changes, cause, client):
    cluster = logged_in(secured, kafka_setting={"bootstrap_timeout_ms": "2500"}, **changes)
    with pytest.raises(ClusterError, match=f"cannot reach Kafka at .*(?i:{cause})"):
        cluster.client.producer()


@pytest.mark.kafka
def test_a_missing_right_to_write_or_to_read_is_named(secured, unique, client):
    topology, cluster = wired(secured.plain, unique), logged_in(secured)
    grant(topology.cluster, [("DESCRIBE", "TOPIC", unique), ("WRITE", "TOPIC", topology.output_topic)])
    eventually(lambda: may_see(cluster, topology.output_topic))
    with closing(cluster.client.producer()) as producer:
        producer.send(topology.input_topic, b"value", None)
        with pytest.raises(InputError, match="lacks a right"):
            producer.confirm()
    with closing(cluster.client.consumer(topology.input_topic)) as consumer:
        consumer.assign({0: 0})
        with pytest.raises(InputError, match="lacks a right"):
            eventually(lambda: consumer.poll(0.1))


def with_tokens(secured, endpoint, **changes):
    options = {"sasl_mechanism": "OAUTHBEARER", "sasl_password": SECRET, "oauth_token_url": endpoint.url}
    return logged_in(secured, **{**options, "oauth_scope": "kafka", **changes})


@pytest.mark.kafka
def test_a_daemon_outlives_its_tokens_even_while_it_is_idle(secured, unique, client, caplog):
    topology = wired(secured.plain, unique, clock="wall")
    prepare(topology.cluster, topology, WORLD.settings)
    grant(topology.cluster, rights_of(topology))
    caplog.set_level(logging.DEBUG)
    with token_endpoint(lifetime=4) as endpoint:
        cluster = with_tokens(secured, endpoint, group=unique, oauth_extension={"logicalCluster": "one"})
        eventually(lambda: may_see(cluster, topology.input_topic))
        with hosted(WORLD, replace(topology, cluster=cluster)) as host:
            produce(topology, [(0, Share("a", "x", START))])
            await_output(host, topology, 1)
            time.sleep(endpoint.lifetime + 0.5)
            produce(topology, [(0, Share("a", "y", START))])
            assert pairs(await_output(host, topology, 2)) == [("b", "x"), ("b", "y")]
    assert host.metric("failed_transactions_total") == 0
    assert len(endpoint.issued) > 1
    assert not [secret for secret in (SECRET, *endpoint.issued) if secret in caplog.text + repr(cluster)]


@pytest.mark.kafka
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sasl_password": "wrong"}, "cannot get a token from .* 401, .*invalid_client"),
        ({"oauth_scope": "other"}, "cannot reach Kafka at .*(?i:authentication)"),
    ],
    ids=["by the endpoint", "by the broker"],
)
def test_a_refused_secret_or_token_is_named(secured, client, changes, cause):
    with token_endpoint() as endpoint:
        cluster = with_tokens(secured, endpoint, kafka_setting={"bootstrap_timeout_ms": "2500"}, **changes)
        with pytest.raises(ClusterError, match=cause):
            cluster.client.consumer("any")


@pytest.mark.kafka
def test_an_admin_change_names_the_right_that_it_lacks(secured, unique, client):
    topology = wired(secured.plain, unique, clock="wall")
    grant(topology.cluster, rights_of(topology))
    cluster = logged_in(secured)
    eventually(lambda: may_see(cluster, topology.input_topic))
    changes = Changes(Shards(replace(topology, cluster=cluster), Health()), lambda _: None)
    with pytest.raises(
        InputError, match=f"nothing was changed. --admin needs the right Write on {unique}.in"
    ):
        changes.pause()
