"""From an event to its deliveries. This package alone ensures that no prebunk comes after its exposure."""
