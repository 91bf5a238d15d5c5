"""Estimators defined by a user's own equations or loss."""
