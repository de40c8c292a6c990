"""From a tick to its scheduled deliveries. It can only send a prebunk sooner than its exposure would."""
