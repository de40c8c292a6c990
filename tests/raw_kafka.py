"""kafka-python's own clients, for what other programs do to a cluster."""

from contextlib import closing

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer


def raw_producer(cluster, **settings):
    return cluster.client.connect(KafkaProducer, **settings)


def raw_consumer(cluster, **settings):
    return cluster.client.connect(KafkaConsumer, **settings)


def raw_admin(cluster):
    return closing(cluster.client.connect(KafkaAdminClient))
