"""The structure on L in place of its inverse T: Dellaportas and Pourahmadi's example 4.

Each asset is then its own innovation plus multiples of the earlier assets' innovations.
"""

import numpy as np

import covzoo as cz


class MovingAverage(cz.CholeskyGARCH):
    def unit_triangle(self, state, p):
        T = super().unit_triangle(state, p)
        return np.linalg.inv(2 * np.eye(len(T)) - T)  # L is I + phi, where T was I - phi.


spec = MovingAverage("exchangeable")
