"""The running daemon. Internal. May import `transport` and the layers below it, but no Kafka library."""
