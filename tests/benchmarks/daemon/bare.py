"""What each client can do with nothing to decide. The loops look each record's output up in a list.

They have the settings that the daemon gives the client, and count their records in `progress`.
"""

import gc
import pickle

import confluent_kafka
from kafka import OffsetAndMetadata, TopicPartition

from scheduler.transport.interfaces import POLL_SIZE
from scheduler.transport.kafka.clients import librdkafka
from scheduler.transport.kafka.cluster import Cluster
from tests.benchmarks.daemon.workload import KNOWN
from tests.raw_kafka import raw_consumer, raw_producer


def loop(client, address, source, target, progress, outputs_file):
    outputs = pickle.loads(outputs_file.read_bytes())
    gc.freeze()
    poll, send, begin, commit = _CLIENTS[client](address, source, target)
    progress.value = 0
    while True:
        if records := poll():
            begin()
            count = len(records)
            for offset, _ in records:
                output = outputs[offset % KNOWN]
                count += len(output)
                for user, value in output:
                    send(target, value, user)
            commit(offset + 1)
            progress.value += count


def _kafka_python(address, source, target):
    cluster, place = Cluster(address, choice="kafka-python"), TopicPartition(source, 0)
    consumer, producer = raw_consumer(cluster), raw_producer(cluster, transactional_id=target)
    consumer.assign([place])
    consumer.seek(place, 0)
    producer.init_transactions()
    producer.partitions_for(target)

    def poll():
        return [(record.offset, record.key) for record in consumer.poll(100, POLL_SIZE).get(place, ())]

    def commit(offset):
        producer.send_offsets_to_transaction({place: OffsetAndMetadata(offset)}, target)
        producer.commit_transaction()

    return poll, producer.send, producer.begin_transaction, commit


def _librdkafka(address, source, target):
    common = {**librdkafka.COMMON_DEFAULTS, "bootstrap.servers": address}
    consumer = confluent_kafka.Consumer(
        {**common, **librdkafka.CONSUMER_DEFAULTS, "group.id": target, "enable.partition.eof": False}
    )
    producer = confluent_kafka.Producer(
        {**common, **librdkafka.PRODUCER_DEFAULTS, "transactional.id": target}
    )
    consumer.assign([confluent_kafka.TopicPartition(source, 0, 0)])
    producer.init_transactions()
    producer.list_topics(target)
    group = consumer.consumer_group_metadata()

    def poll():
        records = consumer.consume(POLL_SIZE, 0)
        if not records and (first := consumer.poll(0.1)) is not None:
            records = [first, *consumer.consume(POLL_SIZE - 1, 0)]
        return [(record.offset(), record.key()) for record in records]

    def commit(offset):
        producer.send_offsets_to_transaction([confluent_kafka.TopicPartition(source, 0, offset)], group)
        producer.commit_transaction()

    return poll, producer.produce, producer.begin_transaction, commit


_CLIENTS = {"kafka-python": _kafka_python, "librdkafka": _librdkafka}
