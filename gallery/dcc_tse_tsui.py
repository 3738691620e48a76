"""Tse and Tsui (2002): correlations move towards those of the last 3 k days, for k assets."""

import numpy as np

import covzoo as cz


class TseTsui(cz.DCC):
    def correlation_of(self, moment):
        sd = np.sqrt(np.diag(moment))
        return moment / np.outer(sd, sd)

    def initial(self, p):
        R = self.correlation_of(p.S)  # The days before the first have this correlation.
        return super().initial(p) | {"Q": R, "z": np.vstack([np.linalg.cholesky(R).T] * 3)}

    def advance(self, state, y, p):
        z = np.vstack([y / np.sqrt(state["h"]), state["z"][:-1]])
        usual, recent = self.correlation_of(p.S), self.correlation_of(z.T @ z)
        R = (1 - p.a - p.b) * usual + p.a * recent + p.b * state["Q"]
        return super().advance(state, y, p) | {"Q": R, "z": z}


spec = TseTsui()
