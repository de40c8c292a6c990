"""The sizes that bound the work done in one step, and the memory that it takes.

No option sets them. Tests pass small ones, to reach with a few events what takes millions in production.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    # Slices of the engine's work.

    #: A low-latency engine defers a share that exposes more users than this, and settles this many a slice.
    fan_out_slice: int = 8_000
    #: A tick hands over its deliveries whenever it has chosen this many.
    deliveries_per_tick_slice: int = 4_000
    #: The policy is run on blocks of users who have about this many pending pairs, which fit the cache.
    pairs_per_block: int = 1 << 17
    #: Each block searches every claim's estimates, so it has at least this many pairs for each claim.
    pairs_per_block_and_claim: int = 32
    #: A claim's estimates are rebuilt after this many ticks with shares. It is prime, so that claims first
    #: shared on whole minutes are rebuilt in different ticks. Changing it changes how estimates are rounded.
    steps_per_rebuild: int = 31

    # What the engine remembers.

    #: The fewest contents of `prebunk` events that are kept, however low `max_claims` is.
    contents_kept: int = 100_000
    #: A claim's latest shares that are remembered for as long as it is, even from users outside the graph.
    shares_kept: int = 1_000
    #: Do not scan for unused ids until this many have been added.
    new_ids_before_scan: int = 100
    #: The most scheduled prebunks whose lead time is being measured.
    lead_time_sample: int = 1 << 15

    # Snapshots of the stored state.

    #: A checkpoint carries at least this many rows of a snapshot under way.
    snapshot_rows: int = 1 << 13
    #: A checkpoint carries this many more snapshot rows for each row of new writes, so that the snapshot
    #: outpaces them. A low-latency engine carries one at most.
    snapshot_rows_per_write: int = 4
    #: Each snapshot that a restart interrupted multiplies the snapshot rows per checkpoint by this. A process
    #: that keeps dying would otherwise store more and more.
    snapshot_speed_up: int = 4
    #: No snapshot is begun until the checkpoints since the last one have this many bytes.
    bytes_before_snapshot: int = 1 << 20

    # A shard's reads and commits.

    #: The most messages of one input partition that are applied in one step.
    messages_per_read: int = 8_000
    #: While input is waiting, a commit gathers this many deliveries. Much of a commit's cost is for each
    #: claim that it touches, so a large one is cheaper by the delivery.
    deliveries_per_commit: int = 64_000
    #: On the wall clock, the queued deliveries that any commit has room for. More would delay new exposures.
    queue_slice: int = 2_000
    #: On the wall clock, the deliveries of a share that exposes more users than this go to the back of the
    #: queue, so that they delay no other exposure.
    low_priority_fan_out: int = 2_000
    #: On the wall clock, no input is read while this many deliveries are owed.
    max_owed: int = 5_000_000
    #: How long a shard waits for a transaction's markers to reach every partition, before it starts again.
    seconds_for_markers: float = 15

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
