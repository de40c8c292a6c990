"""From a shard's messages to the events that its engine is given. May import `clocks` and `monitoring`."""
