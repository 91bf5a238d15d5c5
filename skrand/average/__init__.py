"""Estimators of average effects, and their scales."""
