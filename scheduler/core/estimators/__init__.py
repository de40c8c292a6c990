"""When, and whether, a pending claim will expose a user."""
