"""A shard's stored state, as docs/internals/state.md describes it. May import `core` and `times`.

A checkpoint is MessagePack, compressed with Zstandard and cut into pieces, one to a Kafka record. The names
of the structs' fields are the format: a change that an older reader would misread needs a new `VERSION`,
and every earlier version must stay readable.
"""
