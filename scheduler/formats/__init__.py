"""Files, messages and stored state: the only layer that parses. May import `core`. Internal."""
