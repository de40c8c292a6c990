"""Files and messages to and from core values: the only place that parses. Internal."""
