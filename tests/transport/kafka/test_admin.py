"""The client's `Admin`, on a real broker."""

from contextlib import closing

import pytest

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
