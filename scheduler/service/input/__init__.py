"""Turns input messages into events for a shard's engine. May import `clocks` and `monitoring`."""
