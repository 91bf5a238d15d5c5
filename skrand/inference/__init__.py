"""Effects, with their scales, limits, tests and table."""
