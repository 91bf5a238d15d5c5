"""Estimators built from other estimators: pipelines, imputed outcomes and model selection."""
