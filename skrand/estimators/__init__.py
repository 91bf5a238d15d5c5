"""The public classes: arguments, docstrings, and little else."""
