"""Moves messages: Kafka, and JSON Lines on pipes. Internal."""
