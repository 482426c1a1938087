import os
from unittest import mock


def checks_off():
    """Code that is traced in this block holds no checks, so it compiles sooner and is cached."""
    return mock.patch.dict(os.environ, VRLIB_CHECKS="off")
