"""The client's `Admin`, on a real broker."""

from contextlib import closing

import pytest
from kafka import KafkaAdminClient, errors

from scheduler.core.errors import InputError
from scheduler.transport.kafka.checkpoint_log import TOPIC_CONFIGS
from scheduler.transport.kafka.cluster import Cluster, ensure_topic

pytestmark = pytest.mark.kafka


def test_a_deleted_topic_is_gone_and_its_name_can_be_used_again(kafka, unique):
    cluster = Cluster(kafka.address)
    ensure_topic(cluster, unique, 1)
    with cluster.client.admin() as admin:
        admin.delete_topic(unique)
        assert admin.topic(unique) is None
        admin.delete_topic(unique)
    assert ensure_topic(cluster, unique, 3).partitions == 3


def test_only_the_setting_that_the_broker_refuses_is_dropped_and_it_is_named(kafka, unique, caplog):
    topic = ensure_topic(Cluster(kafka.address), unique, 1, TOPIC_CONFIGS | {"segment.bytes": "1"})
    assert topic.configs["segment.bytes"] == str(1 << 30)
    assert (topic.configs["cleanup.policy"], topic.configs["delete.retention.ms"]) == ("compact", "3600000")
    assert "in place of segment.bytes=1, which it refused" in caplog.text


def forbid(monkeypatch, *settings):
    """As a managed service's policy answers, which names no setting."""
    create = KafkaAdminClient.create_topics

    def create_if_allowed(admin, topics, **keywords):
        if any(wanted["configs"].keys() & settings for wanted in topics.values()):
            return {
                "topics": [{"error_code": errors.PolicyViolationError.errno, "error_message": "Not here"}]
            }
        return create(admin, topics, **keywords)

    monkeypatch.setattr(KafkaAdminClient, "create_topics", create_if_allowed)


def test_a_policy_against_several_settings_leaves_the_others(kafka, unique, monkeypatch, caplog):
    forbid(monkeypatch, "segment.bytes", "min.insync.replicas")
    topic = ensure_topic(Cluster(kafka.address), unique, 1, TOPIC_CONFIGS)
    assert (topic.configs["cleanup.policy"], topic.configs["delete.retention.ms"]) == ("compact", "3600000")
    assert "min.insync.replicas=1, segment.bytes=67108864, which it refused: Not here" in caplog.text


def test_compaction_is_never_dropped(kafka, unique, monkeypatch):
    forbid(monkeypatch, "cleanup.policy")
    with pytest.raises(InputError, match=r"cannot be created \(Not here\).*cleanup.policy=compact"):
        ensure_topic(Cluster(kafka.address), unique, 1, TOPIC_CONFIGS)
    with Cluster(kafka.address).client.admin() as admin:
        assert admin.topic(unique) is None


def test_the_members_of_a_group_are_counted(kafka, unique):
    cluster = Cluster(kafka.address)
    ensure_topic(cluster, unique, 1)
    with cluster.client.admin() as admin:
        assert admin.members(unique) == 0
        with closing(cluster.client.member(unique, unique, 6)) as member:
            while member.poll(0.1) is None:
                pass
            assert admin.members(unique) == 1
        assert admin.members(unique) == 0
