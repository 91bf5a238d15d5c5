"""Figures. They need matplotlib, which the ``plot`` extra installs."""

from skrand.plot.figures import draws, effects, fit, individual_effects

__all__ = ["draws", "effects", "fit", "individual_effects"]
