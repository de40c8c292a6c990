"""The state that survives a restart: claims, their sharers, who has had each prebunk, and users' loads."""
