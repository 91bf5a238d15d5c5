"""Outcome models: regressors of our own, adapters for others, and fitting them by arm."""
