"""How large a record may be in the topics that we write."""

from scheduler.core.errors import InputError
from scheduler.transport.kafka.clients.base import Topic

#: In bytes. Below this, not even a delivery without content is sure to fit.
LEAST = 16 * 1024
#: No record of ours is larger, be it a piece of state, a dead letter or a delivery with the longest content.
AMPLE = 520 * 1024
#: Kafka's own framing of a record, with room to spare.
_FRAMING = 512
LARGEST = AMPLE - _FRAMING


def record_bytes(topic: Topic) -> int:
    """The most that a key and a value may have together. A limit that we may not read is taken as ample."""
    limit = int(topic.configs.get("max.message.bytes", AMPLE))
    if limit < LEAST:
        raise InputError(f"{topic.name} has max.message.bytes={limit}: raise it to {LEAST} or more")
    return min(limit - _FRAMING, LARGEST)
