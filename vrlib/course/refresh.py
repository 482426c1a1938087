"""The command ``python -m vrlib.course.refresh``."""

import sys

from vrlib.course.authoring._refresh import main

if __name__ == "__main__":
    sys.exit(main())
