"""A delivery encoded by itself, the slow and obvious way."""

from scheduler.core.deliveries import Delivery
from scheduler.formats.messages import shapes
from scheduler.formats.messages.codec import _LABELS, _content, _encode
from scheduler.formats.times import format_time


def encode_delivery(delivery: Delivery) -> bytes:
    expected = delivery.expected_exposure
    return _encode(
        shapes.Delivery(
            delivery.id,
            delivery.user,
            delivery.claim,
            format_time(delivery.time),
            _LABELS[delivery.reason],
            delivery.followee,
            delivery.risk,
            None if expected is None else format_time(expected),
            _content(delivery.content),
            delivery.interrupt,
        )
    )
