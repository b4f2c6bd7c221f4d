"""A clock that leaps to the next timer whenever the loop is idle, so that minutes take a moment.

The sockets are real. It is only for tests that keep both ends in their own loop.
"""

import asyncio
import time


def leap_when_idle(monkeypatch):
    loop, now_s = asyncio.get_running_loop(), [1000.0]
    select = loop._selector.select

    def leaping(timeout=None):
        if ready := select(None if timeout is None else 0):
            return ready
        now_s[0] += timeout or 0
        return []

    def at_once(_, function, *arguments):  # the clock would leap while a thread worked
        future = loop.create_future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future

    monkeypatch.setattr(time, "monotonic", lambda: now_s[0])
    monkeypatch.setattr(loop._selector, "select", leaping)
    monkeypatch.setattr(loop, "run_in_executor", at_once)
