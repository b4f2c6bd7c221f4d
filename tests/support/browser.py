"""Headless Chromium, on a file or a page on loopback."""

import asyncio
import itertools
import json
import os
import re
import shutil
import subprocess
from contextlib import asynccontextmanager, suppress
from html import unescape

import pytest

from tests.support.processes import PIPE, eventually


def _chromium(folder):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("chromium is not installed")
    flags = ["--headless", "--disable-gpu", "--disable-background-networking"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    return [program, *flags, f"--user-data-dir={folder / 'chromium'}"]


def dom_of(url, folder, width=1200):
    """The page as the browser holds it after loading."""
    words = [*_chromium(folder), "--allow-file-access-from-files", f"--window-size={width},900"]
    words += ["--virtual-time-budget=2000", "--dump-dom", url]
    done = subprocess.run(words, capture_output=True, text=True, timeout=90)
    assert done.returncode == 0, done.stderr
    return done.stdout


def measure(page, expression, width=1200):
    """What a JavaScript expression gives for that file's document `d`, laid out at that width."""
    frame = page.with_name("frame.html")
    frame.write_text(
        f'<iframe src="{page.name}" width="{width}" onload="const d = this.contentDocument; '
        f'found.textContent = JSON.stringify({expression})"></iframe><pre id="found"></pre>'
    )
    dom = dom_of(frame.as_uri(), page.parent)
    return json.loads(unescape(re.search(r'<pre id="found">(.*)</pre>', dom, re.DOTALL)[1]))


class Tab:
    """A page that stays open, driven through the DevTools protocol."""

    def __init__(self, process):
        self.process, self.errors = process, []
        self._ids, self._session = itertools.count(1), {}

    async def attach(self):
        target = await self.call("Target.createTarget", url="about:blank")
        self._session = await self.call("Target.attachToTarget", **target, flatten=True)
        await self.call("Runtime.enable")

    async def call(self, method, **params):
        asked = {"id": next(self._ids), "method": method, "params": params, **self._session}
        self.process.stdin.write(json.dumps(asked).encode() + b"\0")
        async with asyncio.timeout(90):
            while True:
                reply = json.loads((await self.process.stdout.readuntil(b"\0"))[:-1])
                if reply.get("method") == "Runtime.exceptionThrown":
                    self.errors.append(reply["params"])
                if reply.get("id") == asked["id"]:
                    assert "result" in reply, reply
                    return reply["result"]

    async def resize(self, width, height=900):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        await self.call("Emulation.setDeviceMetricsOverride", **size)

    async def open(self, url):
        """Afresh, even if only its fragment is new."""
        for address in ("about:blank", url):
            await self.call("Page.navigate", url=address)

    async def value(self, expression):
        reply = await self.call(
            "Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    async def texts(self, selector):
        """Of the elements that can be seen."""
        seen = "e.checkVisibility({visibilityProperty: true})"
        found = f"[...document.querySelectorAll({json.dumps(selector)})].filter((e) => {seen})"
        return await self.value(f"{found}.map((e) => e.innerText ?? e.textContent)")

    async def shows(self, selector, holds=any):
        """Wait until its texts are that list, or pass that test."""
        test = holds if callable(holds) else lambda texts: texts == holds
        return await eventually(lambda: self.texts(selector), test, seconds=60)

    async def click(self, selector):
        await self.value(f"document.querySelector({json.dumps(selector)}).click()")

    async def type(self, selector, text):
        await self.value(f"document.querySelector({json.dumps(selector)}).focus()")
        await self.call("Input.insertText", text=text)

    async def layout_faults(self):
        """The words in cells that are split over two lines, and whether the page is too wide."""
        return await self.value(_LAYOUT_FAULTS)


_LAYOUT_FAULTS = r"""(() => {
  const page = document.documentElement, range = new Range();
  const faults = page.scrollWidth > page.clientWidth ? ["the page is too wide"] : [];
  for (const cell of document.querySelectorAll("td, th")) {
    const walker = document.createTreeWalker(cell, NodeFilter.SHOW_TEXT);
    while (walker.nextNode()) for (const word of walker.currentNode.data.matchAll(/\S+/g)) {
      range.setStart(walker.currentNode, word.index);
      range.setEnd(walker.currentNode, word.index + word[0].length);
      if (new Set([...range.getClientRects()].map((box) => box.top)).size > 1) faults.push(word[0]);
    }
  }
  return faults;
})()"""


@asynccontextmanager
async def browser(folder, width=1280):
    # The protocol's pipes are the files 3 and 4.
    piped = ["sh", "-c", 'exec "$@" --remote-debugging-pipe 3<&0 4>&1 </dev/null >&2', "sh"]
    process = await asyncio.create_subprocess_exec(
        *piped, *_chromium(folder), stdin=PIPE, stdout=PIPE, stderr=subprocess.DEVNULL, limit=2**26
    )
    try:
        tab = Tab(process)
        await tab.attach()
        await tab.resize(width)
        yield tab
        assert tab.errors == []
    finally:
        with suppress(ProcessLookupError):
            process.terminate()
        await process.communicate()
