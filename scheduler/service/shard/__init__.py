"""Serving one shard: its thread, its loop and its outbox. May import `input` and below."""
