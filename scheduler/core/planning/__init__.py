"""Decides which prebunks to send at each tick. Planning only ever sends one sooner than an exposure would."""
