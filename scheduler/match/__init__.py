"""`prebunk-scheduler match`: raw posts and a catalogue in, the daemon's `prebunk` and `share` events out.

It is a client of the daemon, and never imports the engine. `claims.py` says what a catalogue changes, and
`posts.py` which claims a post shares. `recording.py`, `pipe.py` and `group.py` run those two on each input.
"""
