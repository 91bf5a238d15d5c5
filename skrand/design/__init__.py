"""The design, its variance, folds and re-draws. Everything here sees only codes."""
