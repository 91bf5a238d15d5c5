"""Before and during an experiment: its size, its assignment, and checks of that assignment."""
