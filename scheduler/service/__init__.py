"""The running daemon: its loop, clocks, shards, checkpoints, HTTP and metrics. Internal."""
