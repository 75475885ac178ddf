import gc
import os

import torch
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# The suite runs on several workers, and its matrices are too small to gain from threads.
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    # Otherwise every full collection walks torch and Ax, and every fork copies them.
    gc.collect()
    gc.freeze()
