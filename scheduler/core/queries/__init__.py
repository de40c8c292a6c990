"""An operator's questions about claims and users. No query changes a delivery.

A query is a generator that yields after each short slice of work, and returns its answer. Events may be
applied between two slices, so a query keeps no array of the ledger across a `yield`.
"""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

T = TypeVar("T")
Query: TypeAlias = Generator[None, None, T]
