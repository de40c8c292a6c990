"""What a shard reads and commits through: pipes or Kafka. May import `options` and below. Internal."""
