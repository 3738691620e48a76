"""UWAR and the matrix DLM as their papers write them, in plain NumPy."""

import numpy as np
from scipy import stats


def _day(discount, n):
    """A day's degrees of freedom, and the share of its discounting that takes place."""
    floor = 1 + discount / (1 - discount) / 2 if discount < 1 else 0
    if discount * n >= floor:
        return discount * n, 1.0
    return floor, np.log(floor / n) / np.log(discount)


def _student(e, spread, dof):
    return np.nan if np.isnan(e[0]) else stats.multivariate_t.logpdf(e, shape=spread / dof, df=dof)


def plain_uwar(y, A, delta, C, Lambda=0.0, k="paper"):
    """Each day's log density, V, S and n. `A` is (lag, p, p)."""
    p, n = y.shape[1], 1 / (1 - delta)
    weight = n - 2 if k == "calibrated" else n + p - 1
    k = 1 / delta if k == "1/delta" else weight / (weight - 1)
    F, rows = [np.linalg.inv(weight * C)] * len(A), []
    for e in y:
        dof, exposure = _day(delta, n)
        R = k**exposure * sum(a @ f @ a.T for a, f in zip(A, F, strict=True)) + Lambda
        V = np.linalg.inv((R + R.T) / 2)
        S, n = (V, dof) if np.isnan(e[0]) else (V + np.outer(e, e), dof + 1)
        F = [np.linalg.inv(S), *F[:-1]]
        rows.append({"logp": _student(e, V, dof), "V": V, "S": S, "n": n, "dof": dof})
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def plain_dlm(y, delta, beta, F, G, m, P, C, n0=None):
    """The same for the DLM, with e, Q, m and P too. `F` and `G` have one row or one a day."""
    discount = np.mean(beta)
    n = n0 if discount == 1 else 1 / (1 - discount)
    S, shock, rows = (n - 2) * C, np.diag(np.sqrt((1 - delta) / delta)), []
    for t, day in enumerate(y):
        f, g = F[t % len(F)], G[t % len(G)]
        dof, exposure = _day(discount, n)
        half = np.diag(beta ** (exposure / 2))
        m, P, V = g @ m, g @ P @ g.T, half @ S @ half
        P = P + shock @ P @ shock
        e, Q = day - f @ m, f @ P @ f + 1
        S, n = V, dof
        if not np.isnan(e[0]):
            gain = P @ f / Q
            m, P = m + np.outer(gain, e), P - np.outer(gain, gain) * Q
            S, n = V + np.outer(e, e) / Q, dof + 1
        row = {"logp": _student(e, Q * V, dof), "V": V, "S": S, "n": n, "dof": dof}
        rows.append(row | {"e": e, "Q": Q, "m": m, "P": P})
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
