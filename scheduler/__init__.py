"""Schedules prebunks so that each arrives before its claim, and without bursts."""
