"""Replays recorded or simulated cascades through the scheduler, and scores what it delivers.

The names in `__all__` are the Python API. Every module below this one is internal. Any of them may import
`scheduler`, which never imports `replay`.
"""

from replay.compare import compare_policies

__all__ = ["compare_policies"]
