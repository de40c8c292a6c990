"""From records to a graph, events, users, a catalogue or a model. May import `records`, `messages`."""
