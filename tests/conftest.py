import os

import matplotlib
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the test processes, which fill the cores
matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, max_examples=12, deadline=None, database=None)
settings.load_profile("seeded")
