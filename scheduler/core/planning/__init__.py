"""From a tick to its scheduled deliveries. It can only send sooner, and never imports `exposure`."""
