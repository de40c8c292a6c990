"""Drives a headless Chromium through its DevTools pipe, with real key presses and clicks."""

import base64
import json
import os
import shutil
import subprocess
from contextlib import contextmanager, suppress
from itertools import count

import pytest

from tests.service.operating import eventually

_KEY_CODES = {"Tab": 9, "Enter": 13, "Escape": 27}


def chromium_command(folder):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("Chromium is not on the PATH")
    return [
        *(browser, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
        f"--user-data-dir={folder / 'profile'}",
    ]


class Browser:
    def __init__(self, process, folder):
        self._process, self._ids, self._unread = process, count(1), b""
        self.events, self.downloads = [], folder / "downloads"
        self.call("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(self.downloads))

    def call(self, method, session=None, **params):
        message = {"id": next(self._ids), "method": method, "params": params}
        self._process.stdin.write(
            json.dumps(message | ({"sessionId": session} if session else {})).encode() + b"\0"
        )
        while True:
            while b"\0" not in self._unread:
                data = self._process.stdout.read(1 << 16)
                assert data, "Chromium has ended"
                self._unread += data
            raw, self._unread = self._unread.split(b"\0", 1)
            if (reply := json.loads(raw)).get("id") != message["id"]:
                self.events.append(reply)
            elif "error" in reply:
                raise RuntimeError(reply["error"])
            else:
                return reply["result"]

    @contextmanager
    def tab(self, url):
        target = self.call("Target.createTarget", url="about:blank")["targetId"]
        try:
            yield Tab(
                self, self.call("Target.attachToTarget", targetId=target, flatten=True)["sessionId"], url
            )
        finally:
            self.call("Target.closeTarget", targetId=target)

    def downloaded(self, name):
        eventually((self.downloads / name).exists, name)
        return (self.downloads / name).read_bytes().decode("utf-8-sig")


class Tab:
    def __init__(self, browser, session, url):
        self._browser, self._session = browser, session
        for domain in ("Network", "Runtime", "Log"):
            self.call(f"{domain}.enable")
        self.call("Emulation.setFocusEmulationEnabled", enabled=True)
        self.resize(1100)
        self.call("Page.navigate", url=url)
        self.until("location.href !== 'about:blank' && document.readyState === 'complete'")

    def call(self, method, **params):
        return self._browser.call(method, self._session, **params)

    def events(self, method):
        own = (event for event in self._browser.events if event.get("sessionId") == self._session)
        return [event["params"] for event in own if event["method"] == method]

    def js(self, expression):
        result = self.call("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in result, result
        return result["result"].get("value")

    def until(self, expression):
        try:
            return eventually(lambda: self.js(expression), expression)
        except TimeoutError as error:
            raise TimeoutError(f"{error}. The page says:\n{self.text()}") from None

    def text(self, selector="body"):
        """What can be seen."""
        return self.js(f"document.querySelector({selector!r}).innerText")

    def texts(self, selector):
        return self.js(f"[...document.querySelectorAll({selector!r})].map(node => node.textContent)")

    def until_text(self, words, selector="body"):
        self.until(f"document.querySelector({selector!r})?.innerText.includes({json.dumps(words)})")

    def click(self, selector, count=1):
        """A `count` of 2 makes it the second half of a double click."""
        x, y = self.until(f"""(node => {{
            if (!node?.checkVisibility() || node.ariaDisabled) return null;
            node.scrollIntoView({{block: "center"}});
            const box = node.getClientRects()[0], point = [box.x + box.width / 2, box.y + box.height / 2];
            return node.contains(document.elementFromPoint(...point)) && point;
        }})(document.querySelector({selector!r}))""")
        for kind in ("mousePressed", "mouseReleased"):
            self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=count)

    def fill(self, selector, text):
        self.click(selector)
        self.js("document.activeElement.select(); document.execCommand('delete')")
        self.call("Input.insertText", text=text)

    def press(self, key, is_held=False):
        typed = {"text": "\r", "autoRepeat": is_held} if key == "Enter" else {}
        for kind, more in (("keyDown", typed), ("keyUp", {})):
            self.call(
                "Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=_KEY_CODES[key], **more
            )

    def resize(self, width, height=800, scheme="light"):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)
        self.call("Emulation.setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": scheme}])

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))


@contextmanager
def chromium(folder):
    # Chromium reads commands from file descriptor 3, and answers on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 0</dev/null 1>&2', "sh", *chromium_command(folder)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "bufsize": 0}
    with subprocess.Popen([*command, "--remote-debugging-pipe"], **pipes) as process:
        try:
            yield Browser(process, folder)
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(20)
            process.kill()
