"""Intervals, tests, the result table, and the base class that reports them."""
