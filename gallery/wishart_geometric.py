"""A geometric average of the last nine matrices, as in footnote 11 of Jin and Maheu (2009)."""

import pymc as pm

import covzoo as cz


class Geometric(cz.WishartRCOV):
    def mean_matrix(self, averages, d, A):
        power = pm.Uniform("power", -1, 1, shape=2)
        B = cz.matrix_power(averages[0], power[0] / 2)
        for j in range(len(averages)):
            # The matrix of j + 1 days ago is the difference of two running sums.
            earlier = (j + 1) * averages[j] - j * averages[j - 1]
            B = cz.matrix_power(earlier, power[1] / (2 * len(averages))) @ B
        return B @ A @ B.mT


spec = Geometric(windows=list(range(1, 10)), priors={"d": 0})
