"""Recordings from files, published datasets and simulation. Of `replay` it may import `recording`."""
