"""From the firehose to events.

    relay.py -> frames.py -> tracker.py -> graph.py -> the store's outbox -> sender.py
                             crawler.py ---^

Why no event is lost: what a batch of frames changes, the events that follow from it and the new cursor are
written in one transaction, and an event leaves the outbox only after it was sent. A crash therefore repeats
frames that had no effect yet, or the last events, to which the daemon's answer is the same.
"""
