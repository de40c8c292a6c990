"""A delivery encoded by itself, the slow and obvious way."""

import msgspec

from scheduler.core.deliveries import Delivery
from scheduler.formats.messages import shapes
from scheduler.formats.times import format_time


def encode_delivery(delivery: Delivery) -> bytes:
    expected, content = delivery.expected_exposure, delivery.content
    parts = (content.title, content.text, content.link, content.language) if content else ()
    return msgspec.json.encode(
        shapes.Delivery(
            delivery.id,
            delivery.user,
            delivery.claim,
            format_time(delivery.time),
            delivery.reason.label,
            delivery.followee,
            delivery.risk,
            None if expected is None else format_time(expected),
            shapes.Content(*parts) if any(parts) else None,
            priority=delivery.priority,
            interrupt=delivery.interrupt,
        )
    )
