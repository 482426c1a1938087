"""The course's worked problems, each with its exact answer."""

from vrlib.problems.bandit import Bandit
from vrlib.problems.bayesian_logistic import BayesianLogistic, breast_cancer
from vrlib.problems.mnist_audit import MnistAudit, mnist_audit
from vrlib.problems.options import CallOption
from vrlib.problems.queue import Queue
from vrlib.problems.ratings import RatingsLog, simulated_ratings

__all__ = [
    "Bandit",
    "BayesianLogistic",
    "CallOption",
    "MnistAudit",
    "Queue",
    "RatingsLog",
    "breast_cancer",
    "mnist_audit",
    "simulated_ratings",
]
