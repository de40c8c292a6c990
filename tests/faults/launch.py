"""The body of a daemon's process. A fork server imports this once, so that a restart costs little."""

import os
import sys

import scheduler.service.process  # noqa: F401
from scheduler.cli import main
from scheduler.core.engine import warm_up
from scheduler.transport.kafka.clients import kafka_python
from tests.service.traffic import SETTINGS

warm_up(SETTINGS)


def launch(arguments, log, producer):
    """`producer`, if given, takes the place of kafka-python's."""
    with log.open("ab") as file:
        os.dup2(file.fileno(), sys.__stderr__.fileno())
    sys.argv = ["prebunk-scheduler", *arguments]
    kafka_python.KafkaProducer = producer or kafka_python.KafkaProducer
    main()
