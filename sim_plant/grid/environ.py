"""OpenDSS keeps the address that the C environment had at its loading, for each new thread to read.

libc frees that array when a variable is added, and the thread would then crash the process.
"""

import ctypes
import itertools
import sys


def pin_environ() -> None:
    """Call it before OpenDSS is loaded. It moves the array to memory that libc does not own."""
    if sys.platform != "linux":
        return
    libc = ctypes.CDLL(None)
    environ = ctypes.c_void_p.in_dll(libc, "environ")
    entries = ctypes.cast(environ, ctypes.POINTER(ctypes.c_void_p))
    count = next(k for k in itertools.count() if not entries or not entries[k])
    width = ctypes.sizeof(ctypes.c_void_p)
    libc.calloc.restype = ctypes.c_void_p
    copy = libc.calloc(ctypes.c_size_t(count + 1), ctypes.c_size_t(width))  # never freed
    ctypes.memmove(copy, entries, count * width)
    environ.value = copy
