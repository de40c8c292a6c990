"""The weights of the paths from sharers to guarded users. May import `network` and `ledger`."""
