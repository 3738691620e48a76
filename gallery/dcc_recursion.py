"""DCC in which joint falls raise correlations more (Cappiello, Engle and Sheppard 2006)."""

import numpy as np
import pymc as pm

import covzoo as cz


class AsymmetricDCC(cz.DCC):
    def parameters(self, returns):
        return {"g": pm.Beta("g", 1.5, 50)}

    def advance(self, state, y, p):
        falls = np.minimum(y / np.sqrt(state["h"]), 0)
        after = super().advance(state, y, p)
        return after | {"Q": after["Q"] + p.g * np.outer(falls, falls)}


spec = AsymmetricDCC(errors="t")
