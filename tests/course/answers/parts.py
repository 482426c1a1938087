"""Steps that several answers share."""

import numpy as np
from scipy import signal


def to_go(terms, decay):
    return signal.lfilter([1], [1, -decay], np.asarray(terms)[:, ::-1])[:, ::-1]


def powers(rewards, discount):
    return discount ** np.arange(rewards.shape[1])


def over_strata(weights, parts, ddof=1):
    means, variances = np.transpose([(p.mean(), p.var(ddof=ddof) / len(p)) for p in parts])
    return weights @ means, np.sqrt(weights**2 @ variances)
