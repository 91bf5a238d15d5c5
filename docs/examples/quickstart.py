"""Does indomethacin prevent pancreatitis after endoscopy? A trial of 602 patients in four sites."""

import numpy as np

from skrand import GLM, ModelAssisted
from skrand.datasets import load_indomethacin

trial = load_indomethacin()
arm = np.where(trial.treatment, "indomethacin", "placebo")
fit = ModelAssisted(GLM("binomial"), scale="ratio")
fit.fit(trial.data, trial.target, arm, strata=trial.strata)
print(fit.summary())

low, high = fit.conf_int_
print(f"\nIndomethacin cut the risk by {1 - fit.effect_:.0%}", end=" ")
print(f"(95% interval: {1 - high:.0%} to {1 - low:.0%}).")
