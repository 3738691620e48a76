"""Factor SV on ten assets, whose second factor acts on the last six alone."""

import numpy as np

import covzoo as cz

free = np.ones((10, 2), dtype=bool)
free[:4, 1] = False

spec = cz.FactorSV(2, pattern=free)
