"""The engine: events and ticks in, deliveries out. Start at `engine.py`. Internal.

This package imports no other layer, and has no I/O, clock, thread or global randomness.
"""
