"""Delivers each prebunk before the false claim arrives, and without bursts.

The names in `__all__` are the Python API. Every module below this one is internal.
"""

from scheduler.api import Delivery, Scheduler
from scheduler.core.errors import InputError
from scheduler.core.events import Content

__all__ = ["Content", "Delivery", "InputError", "Scheduler"]
