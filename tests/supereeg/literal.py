"""The paper's equations as they are written, with no regard for speed."""

import numpy as np
from scipy.special import logsumexp


def correlation(patients, a, b, width=20.0):
    """Equations 1 and 5 to 9, summed over all i ≠ j. Logarithms keep far weights from vanishing."""
    k = np.ones((len(a), len(b)))
    for (row, column), _ in np.ndenumerate(k):
        if (a[row] != b[column]).any():
            logs, values = [], []
            for xyz, r in patients:
                i, j = np.nonzero(~np.eye(len(xyz), dtype=bool))
                logs.append(-(((a[row] - xyz[i]) ** 2).sum(1) + ((b[column] - xyz[j]) ** 2).sum(1)) / width)
                values.append(np.arctanh(r[i, j]))
            logs = np.concatenate(logs)
            k[row, column] = np.tanh(np.exp(logs - logsumexp(logs)) @ np.concatenate(values))
    return k


def reconstruction(patients, xyz, signal, targets):
    """Equation 12."""
    standard = (signal - signal.mean(1, keepdims=True)) / signal.std(1, keepdims=True)
    inverse = np.linalg.pinv(correlation(patients, xyz, xyz), rtol=1e-12)
    return correlation(patients, targets, xyz) @ inverse @ standard
