"""Feeds recorded and simulated cascades to the scheduler, and scores what it does."""
