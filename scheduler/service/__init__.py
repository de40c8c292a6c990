"""The running daemon. May import `transport` and below, but no Kafka client. Internal."""
