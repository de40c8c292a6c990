"""Replays recorded or simulated cascades through the scheduler, and judges what it delivers.

The names in `__all__` are the Python API. Every module below this one is internal.
"""

from replay.api import compare_policies

__all__ = ["compare_policies"]
