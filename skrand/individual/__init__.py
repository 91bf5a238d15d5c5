"""Working models for individual treatment effects."""
