"""Delivers each prebunk before the false claim arrives, and without bursts.

The names in `__all__` are the Python API. Every module below this one is internal.
"""

from typing import TYPE_CHECKING

from scheduler.core.errors import InputError

if TYPE_CHECKING:
    from scheduler.api import Content, Delivery, Scheduler

__all__ = ["Content", "Delivery", "InputError", "Scheduler"]

if not TYPE_CHECKING:  # Or a type checker would accept any name at all.

    def __getattr__(name: str) -> object:
        """The engine brings in numpy and Arrow, which importing this package should not wait for."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from scheduler import api

        return getattr(api, name)
