"""A small sharp image, and the same as the CBERS CCD would see it."""

import numpy as np

from benchmarks.scenes import blur_and_add_noise
from tests.support.scenes import landscape

TRUTH = landscape((96, 112), 1)[0]
OBSERVED = blur_and_add_noise(TRUTH, 40)[0].astype(np.float32)
