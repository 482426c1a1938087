"""Everything that refuses bad input or doubts a result. None of it is part of a formula.

`mechanism` ties a guard to its estimator, and `runtime` raises errors from compiled code. The
modules named after a family hold that family's guards.
"""
