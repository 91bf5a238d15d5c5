"""Checked input, the arms, and the design: its weights, variance, folds and re-draws."""
