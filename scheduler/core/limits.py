"""The sizes that bound the work done in one step, and the memory that it takes.

No option sets them. Tests pass small ones, to reach with a few events what takes millions in production.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    # Slices: the short pieces into which long work is split, so that new events can be handled in between.

    #: When one share exposes more followers than this, a low-latency engine queues those followers and
    #: prebunks this many at a time, so that a very large account does not delay every other exposure.
    fan_out_slice: int = 8_000
    #: While a tick is computed, its deliveries are yielded whenever at least this many have been chosen.
    deliveries_per_tick_slice: int = 4_000
    #: A loop over claims yields after this many, since each claim takes up to some microseconds.
    claims_per_slice: int = 1_000
    #: The policy runs on a block of users at a time: about this many (user, claim) pairs, to fit CPU cache.
    pairs_per_block: int = 1 << 17
    #: Blocks grow to this many pairs per claim, since each block costs a search of every claim's estimates.
    pairs_per_block_and_claim: int = 32
    #: A claim's estimates are recomputed from scratch after this many ticks in which it was shared. A prime,
    #: so that claims first shared on whole minutes take turns. Changing it changes how estimates are rounded.
    steps_per_rebuild: int = 31

    # What the engine remembers.

    #: Content from `prebunk` events is kept for this many claims, or for `max_claims` if that is more.
    contents_kept: int = 100_000
    #: The most bytes of text in those contents.
    content_bytes: int = 256 * 1024 * 1024
    #: An active claim always keeps this many of its latest shares, even those by users outside the graph.
    shares_kept: int = 1_000
    #: Do not scan for unused ids until this many have been added.
    new_ids_before_scan: int = 100
    #: The most scheduled prebunks that are tracked at once to measure lead time (from prebunk to exposure).
    lead_time_sample: int = 1 << 15

    # Snapshots: full copies of the state, written a part at a time in checkpoints, beside the new writes.

    #: A checkpoint carries at least this many rows of a snapshot under way.
    snapshot_rows: int = 1 << 13
    #: A checkpoint carries this many more snapshot rows for each row of new writes, so that the snapshot
    #: outpaces the writes. A low-latency engine caps this number at 1.
    snapshot_rows_per_write: int = 4
    #: Each snapshot that a restart interrupted multiplies the snapshot rows per checkpoint by this. A process
    #: that keeps dying would otherwise never finish a snapshot, and its stored state would keep growing.
    snapshot_speed_up: int = 4
    #: No snapshot is begun until this many bytes of checkpoints have been written since the last snapshot.
    bytes_before_snapshot: int = 1 << 20

    # A shard's reads and commits.

    #: The most messages of one input partition that are applied in one step.
    messages_per_read: int = 8_000
    #: While input is waiting, a commit gathers this many deliveries. Much of a commit's cost is for each
    #: claim that it touches, so a large commit costs less per delivery.
    deliveries_per_commit: int = 64_000
    #: On the wall clock, each commit has room for this many low-priority deliveries beside the urgent ones.
    queue_slice: int = 2_000
    #: On the wall clock, the deliveries of a share that exposes more users than this go to the back of the
    #: queue, so that they delay no other exposure.
    low_priority_fan_out: int = 2_000
    #: Backpressure on the wall clock: no input is read while this many deliveries are waiting to be sent.
    max_owed: int = 5_000_000
    #: How long a shard waits for Kafka's transaction markers to reach every partition, before it restarts.
    seconds_for_markers: float = 15

    # Reading files.

    #: Bytes of a file that are read and parsed at a time.
    block_bytes: int = 4 * 1024 * 1024
    #: Bytes of a graph's user ids that are mapped to integers in one batch. Each batch rehashes known ids.
    id_batch_bytes: int = 64 * 1024 * 1024
    #: The smallest graph file that is cached. Parsing a smaller file is about as fast as a cache lookup.
    min_cached_bytes: int = 2 * 1024 * 1024
    #: Bytes to which a compressed or Parquet file may expand, whatever its compression ratio.
    free_expansion_bytes: int = 64 * 1024 * 1024


DEFAULT_LIMITS = Limits()
