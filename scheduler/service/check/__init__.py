"""`prebunk-scheduler check`, which changes nothing. May import any part of `service`."""
