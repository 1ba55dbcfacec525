"""Headless Chromium, driven through the WebDriver protocol."""

import base64
import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from tests.processes import free_port, kill_family
from tests.services.servers import ask, eventually

FLAGS = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
FLAGS += ["--disable-background-networking", "--disable-component-update", "--window-size=1500,950"]
FLAGS += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]


class Browser:
    def __init__(self, session):
        self._session = session

    def open(self, url):
        ask(f"{self._session}/url", {"url": url})

    def evaluate(self, expression):
        script = {"script": f"return {expression}", "args": []}
        return ask(f"{self._session}/execute/sync", script)["value"]

    def save_screenshot(self, path):
        path.write_bytes(base64.b64decode(ask(f"{self._session}/screenshot")["value"]))


@contextmanager
def chromium(profile):
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        pytest.skip("needs chromium and chromedriver on the PATH")
    flags = [*FLAGS, f"--user-data-dir={profile}", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
    url = f"http://127.0.0.1:{(port := free_port())}"
    with subprocess.Popen([driver, f"--port={port}"], stdout=subprocess.DEVNULL) as process:
        try:
            eventually(lambda: ask(f"{url}/status"))
            options = {"goog:chromeOptions": {"binary": binary, "args": flags}}
            started = ask(f"{url}/session", {"capabilities": {"alwaysMatch": options}})
            yield Browser(f"{url}/session/{started['value']['sessionId']}")
        finally:
            kill_family(process.pid)
