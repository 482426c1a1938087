"""Steps that several answers share."""

import numpy as np


def powers(discount, table):
    return discount ** np.arange(table.shape[1])


def to_go(terms, decay):
    later = np.subtract.outer(np.arange(terms.shape[1]), np.arange(terms.shape[1]))
    return terms @ np.where(later >= 0, decay ** np.abs(later), 0)


def over_strata(weights, parts, ddof=1):
    means, variances = np.transpose([(p.mean(), p.var(ddof=ddof) / len(p)) for p in parts])
    return weights @ means, np.sqrt(weights**2 @ variances)
