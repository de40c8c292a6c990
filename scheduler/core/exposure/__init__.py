"""Turns events into deliveries. This package alone ensures that no prebunk comes after its exposure."""
