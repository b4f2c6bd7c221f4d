"""Shifts the wall clock of one Python process, since the rig must not set the machine's.

Python imports this by itself when its folder is on PYTHONPATH.
"""

import os
import time
from collections.abc import Callable
from pathlib import Path

_FILE = Path(os.environ["VOLTWARDEN_CLOCK"])
_true_ns = time.time_ns


def _now_ns() -> int:
    return _true_ns() + round(1e9 * float(_FILE.read_text()))


def _shifted(convert: Callable[[float], time.struct_time]) -> Callable[..., time.struct_time]:
    return staticmethod(lambda seconds=None: convert(time.time() if seconds is None else seconds))


# Static, like the built-ins that they replace: logging keeps one as a class attribute.
time.time_ns, time.time = staticmethod(_now_ns), staticmethod(lambda: _now_ns() / 1e9)
time.localtime, time.gmtime = _shifted(time.localtime), _shifted(time.gmtime)
_FILE.with_suffix(".shifted").touch()
