"""The body of a daemon's process. A fork server imports this once, so that a restart costs little."""

import os
import sys

import scheduler.service.process  # noqa: F401
from scheduler.cli import main
from scheduler.core.warm_up import warm_up
from tests.faults.saboteurs import install
from tests.service.traffic import SETTINGS

warm_up(SETTINGS)


def launch(arguments, log, saboteur):
    """`saboteur`, if given, takes the place of each producer."""
    with log.open("ab") as file:
        os.dup2(file.fileno(), sys.__stderr__.fileno())
    sys.argv = ["prebunk-scheduler", *arguments]
    if saboteur:
        install(saboteur)
    main()
