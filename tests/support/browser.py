"""Headless Chromium, on a file or a page on loopback."""

import json
import os
import re
import shutil
import subprocess
from html import unescape

import pytest


def dom_of(url, folder, width=1200):
    """The page as the browser holds it after loading."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("chromium is not installed")
    flags = ["--headless", "--disable-gpu", "--disable-background-networking"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    flags += ["--allow-file-access-from-files", f"--user-data-dir={folder / 'chromium'}"]
    flags += [f"--window-size={width},900", "--virtual-time-budget=2000", "--dump-dom"]
    done = subprocess.run([program, *flags, url], capture_output=True, text=True, timeout=90)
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
