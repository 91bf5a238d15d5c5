"""Figures. They need matplotlib, which the ``plot`` extra installs."""

from skrand.plot.curves import survival
from skrand.plot.forest import effects
from skrand.plot.gains import targeting
from skrand.plot.models import fit, individual_effects
from skrand.plot.planning import balance, power, sequence
from skrand.plot.redraws import draws

__all__ = [
    "balance",
    "draws",
    "effects",
    "fit",
    "individual_effects",
    "power",
    "sequence",
    "survival",
    "targeting",
]
