"""The daemon, made to die at the worst moment: `saboteur with|without run ...`.

It kills itself once the broker has a checkpoint and the first of the deliveries that the checkpoint counts
as sent. `without` also takes the transaction away, to show that the checker notices.
"""

import os
import signal
import sys

from kafka import KafkaProducer

from scheduler.cli import main
from scheduler.transport import cluster


class Doomed(KafkaProducer):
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


if __name__ == "__main__":
    cluster.KafkaProducer = {"with": Doomed, "without": DoomedWithoutTransactions}[sys.argv.pop(1)]
    main()
