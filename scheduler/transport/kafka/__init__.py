"""Our use of Kafka. Transactions commit in `writer.py`. Only `clients` imports a client library."""
