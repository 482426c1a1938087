"""Another name for `vrlib.problems.belief_training`, under which saved notebooks import it."""

from vrlib.problems.belief_training import EVALUATIONS, Learner, gradient_variance, start, train

__all__ = ["EVALUATIONS", "Learner", "gradient_variance", "start", "train"]
