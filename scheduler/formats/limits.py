"""How much one piece of input may be, and how to quote it safely in an error."""

from scheduler.core.units import DAY

MAX_MESSAGE_BYTES = 256 * 1024
MAX_NESTING = 32
MAX_ID_LENGTH = 1024
#: Title, text, link and language together. Every delivery of the claim repeats them.
MAX_CONTENT_BYTES = 64 * 1024
#: A file is held a block of whole lines at a time, so a line needs a bound too.
MAX_LINE_BYTES = 64 * 1024 * 1024
#: A compressed or Parquet file may expand to this many times its size, or to `Limits.free_expansion_bytes`.
MAX_EXPANSION = 100

#: Times run from the start of 1970 up to, but not including, the start of 3000.
END_OF_TIME = 376_200 * DAY
MAX_DURATION = 36_500 * DAY


def shown(value: object) -> str:
    """Somebody else's value, cut short and with control characters escaped, so it cannot forge a log line."""
    if isinstance(value, int) and value.bit_length() > 200:
        return "a huge number"
    text = repr(value[:200] if isinstance(value, str | bytes) else value)
    return text if len(text) <= 70 else f"{text[:67]}..."
