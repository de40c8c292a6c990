"""Events and ticks in, deliveries out: no I/O, clock, thread or global randomness. Internal."""
