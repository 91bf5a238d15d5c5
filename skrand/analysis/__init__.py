"""The one path from an experiment to its effects."""
