"""The command ``python -m vrlib.course.generate``."""

import sys

from vrlib.course.authoring._generate import main

if __name__ == "__main__":
    sys.exit(main())
