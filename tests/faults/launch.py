"""The body of a daemon's process. A fork server imports this once, so that a restart costs little."""

import os
import sys

import scheduler.service.process  # noqa: F401
from scheduler.cli import main
from scheduler.core.warmup import warm_up
from scheduler.transport import cluster
from tests.service.traffic import SETTINGS

warm_up(SETTINGS)


def launch(arguments, log, producer):
    """`producer`, if given, takes the place of kafka-python's."""
    with log.open("ab") as file:
        os.dup2(file.fileno(), sys.__stderr__.fileno())
    sys.argv = ["prebunk-scheduler", *arguments]
    cluster.KafkaProducer = producer or cluster.KafkaProducer
    main()
