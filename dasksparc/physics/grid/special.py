"""SciPy has these, but takes longer to import than a small molecule takes to converge."""

import math

import numpy as np

erfc = np.vectorize(math.erfc, otypes=[float])
