"""The sizes that bound the work done in one step, and the memory that it takes.

No option sets them. Tests pass small ones, to reach with a few events what takes millions in production.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    # A shard's reads and commits.

    #: The most messages of one input partition that are applied in one step.
    messages_per_read: int = 4_000
    #: While input is waiting, a commit gathers this many deliveries. Much of a commit's cost is for each
    #: claim that it touches, so a large one is cheaper by the delivery.
    deliveries_per_commit: int = 48_000
    #: On the wall clock, the queued deliveries that any commit has room for. More would delay new exposures.
    queue_slice: int = 2_000
    #: On the wall clock, the deliveries of a share that exposes more users than this go to the back of the
    #: queue, so that they delay no other exposure.
    low_priority_fan_out: int = 2_000
    #: On the wall clock, no input is read while this many deliveries are owed.
    max_owed: int = 5_000_000

    # Reading files.

    #: Bytes of a file that are read and parsed at a time.
    block_bytes: int = 4 * 1024 * 1024
    #: Bytes of a graph's ids that are numbered in one batch. Each batch hashes the known ids again.
    id_batch_bytes: int = 64 * 1024 * 1024
    #: The smallest graph file that is cached. A smaller one is parsed about as fast as it is looked up.
    min_cached_bytes: int = 2 * 1024 * 1024
    #: Bytes to which a compressed or Parquet file may expand, whatever its compression ratio.
    free_expansion_bytes: int = 64 * 1024 * 1024


DEFAULT_LIMITS = Limits()
