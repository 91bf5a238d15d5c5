"""Effects that are functions of other means: ratios, compliers, censored times and bounds."""
