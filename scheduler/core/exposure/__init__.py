"""From an event to its deliveries. It alone carries the guarantee, and never imports `planning`."""
