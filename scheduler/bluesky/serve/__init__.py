"""From deliveries to feeds. `inbox.py` stores them, and `feed.py` shows them to whom `tokens.py` says."""
