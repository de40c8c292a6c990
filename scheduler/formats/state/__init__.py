"""The stored form of a shard's checkpoints. Imports no other folder of `formats`."""
