"""Producers that make the daemon die at the worst moment."""

import os
import signal

from kafka import KafkaProducer


class Doomed(KafkaProducer):
    """Dies once the broker has a checkpoint, and only the first of the deliveries that it counts as sent."""

    def send(self, topic, *arguments, **keywords):
        future = super().send(topic, *arguments, **keywords)
        if topic.endswith(".out"):
            self.flush()
            os.kill(os.getpid(), signal.SIGKILL)
        return future


class DoomedWithoutTransactions(Doomed):
    def __init__(self, transactional_id, **settings):
        super().__init__(**settings)

    def init_transactions(self):
        pass

    begin_transaction = commit_transaction = init_transactions
