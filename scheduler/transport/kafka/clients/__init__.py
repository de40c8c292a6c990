"""The interface to a Kafka client, and its adapters. Imports nothing else of `kafka`."""
