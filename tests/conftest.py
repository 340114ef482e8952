import os

import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores. Tests of threading ask for their own threads.
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"
