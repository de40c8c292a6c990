"""In which order messages are applied, and when ticks close. May import `monitoring`."""
