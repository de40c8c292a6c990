"""The bridge to Bluesky. It is a client of the daemon, and meets it only through events and deliveries.

    a relay -> read/ -> events -> the daemon -> deliveries -> serve/ -> a person's feed
                 |                                              |
                 +------------------- store.py -----------------+---- setup.py -> the team's account

`cli.py`, `options.py` and `names.py` work without the extra `bluesky`.
"""
