"""Three real trials, and the paper's two simulated populations."""

from skrand.datasets.populations import make_heterogeneous, make_no_effect
from skrand.datasets.trials import load_epilepsy, load_indomethacin, load_nsw

__all__ = ["load_epilepsy", "load_indomethacin", "load_nsw", "make_heterogeneous", "make_no_effect"]
