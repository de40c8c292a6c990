"""The adapters for the two Kafka clients. Imports nothing else of `kafka`."""
