"""Users' tables in, one checked Experiment out."""
