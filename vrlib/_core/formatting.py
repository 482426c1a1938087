"""Writing a number with as many digits as its error allows."""

import math


def to_precision(number: float, stderr: float) -> str:
    """Write ``number`` up to the second significant digit of ``stderr``."""
    if not (0 < stderr < math.inf and math.isfinite(number)):
        return f"{number:.7g}"
    last = math.floor(math.log10(stderr)) - 1
    if -9 <= last <= 5:
        return f"{round(number, -last):z.{max(-last, 0)}f}"
    first = math.floor(math.log10(max(abs(number), stderr)))
    return f"{number:z.{min(first - last, 15)}e}"
