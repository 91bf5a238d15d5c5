"""Run any estimator many times: beside others, over re-drawn assignments, or as an exact test."""
