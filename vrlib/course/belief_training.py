"""Another name for `vrlib.problems.belief_training`, under which saved notebooks import it."""

import sys

from vrlib.problems import belief_training

sys.modules[__name__] = belief_training
