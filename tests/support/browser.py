"""Headless Chromium, driven over its DevTools pipe, so it opens no port."""

import base64
import json
import os
import shutil
import subprocess
import time
from pathlib import Path
from urllib.parse import quote

from support.programs import require_program

_FLAGS = (
    "--headless",
    "--remote-debugging-pipe",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-default-apps",
    "--disable-extensions",
    "--disable-sync",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-renderer-backgrounding",
    "--no-first-run",
    "--no-proxy-server",
    "--hide-scrollbars",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


class Browser:
    """One tab. `problems` has its console's errors and warnings; `requests` what it asked for."""

    def __init__(self, profile_dir):
        flags = [*_FLAGS, f"--user-data-dir={profile_dir}"]
        flags += ["--no-sandbox"] if os.geteuid() == 0 else []
        # Chromium takes commands on descriptor 3 and answers on 4.
        shell = [shutil.which("sh"), "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        command = [*shell, require_program("chromium"), *flags, "about:blank"]
        # Linux shares the CPU by session, and each process of a cluster has its own.
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        )
        self._unread, self._calls, self._session = b"", 0, {}
        self.problems, self.requests = [], []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        # It quits when its pipe closes.
        self._process.stdin.close()
        try:
            self._process.wait(15)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._process.stdout.close()

    def open(self, address, width=1280, height=900, scheme="light"):
        """`address` is a file's path or a URL on loopback."""
        url = address.as_uri() if isinstance(address, Path) else address
        assert url.startswith(("file://", "http://127.0.0.1:", "https://127.0.0.1:")), url
        self.call("Page.navigate", url="about:blank")
        self.wait_for("location.href === 'about:blank'")
        self.problems, self.requests = [], []
        self.resize(width, height)
        feature = {"name": "prefers-color-scheme", "value": scheme}
        self.call("Emulation.setEmulatedMedia", features=[feature])
        self.call("Page.navigate", url=url)
        self.wait_for("document.body?.dataset.ready !== undefined")

    def log_in(self, port, password):
        """Answer the challenge of a TLS server on loopback once, as a person would in a dialog."""
        self.call("Security.setIgnoreCertificateErrors", ignore=True)
        url = f"https://anyone:{quote(password, safe='')}@127.0.0.1:{port}/metrics"
        self.call("Page.navigate", url=url)
        self.wait_for("document.body?.textContent.includes('fedjoule_')")

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def evaluate(self, expression):
        answer = self.call(
            "Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def texts(self, selector):
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.evaluate(f"{found}.map((each) => each.textContent)")

    def text(self, selector):
        return "\n".join(self.texts(selector))

    def click(self, selector):
        self.evaluate(f"document.querySelector({json.dumps(selector)}).click()")

    def press(self, key):
        """Tab or Enter, on whatever has the focus."""
        code, text = {"Tab": (9, ""), "Enter": (13, "\r")}[key]
        event = {"key": key, "code": key, "windowsVirtualKeyCode": code}
        self.call("Input.dispatchKeyEvent", type="keyDown", text=text, **event)
        self.call("Input.dispatchKeyEvent", type="keyUp", **event)

    def drag(self, selector, start, end):
        """With the mouse, between these shares of the element's width."""
        found = f"document.querySelector({json.dumps(selector)})"
        box = self.evaluate(f"{found}.getBoundingClientRect().toJSON()")
        moves = [("Moved", start), ("Pressed", start), ("Moved", end), ("Released", end)]
        for step, (kind, share) in enumerate(moves):
            at = {"x": box["x"] + share * box["width"], "y": box["y"] + box["height"] / 2}
            button = "left" if step else "none"
            self.call("Input.dispatchMouseEvent", type=f"mouse{kind}", button=button, **at)

    def enter(self, selector, value):
        self.evaluate(
            f"""{{ const field = document.querySelector({json.dumps(selector)});
                field.value = {json.dumps(value)};
                for (const kind of ["input", "change"]) field.dispatchEvent(new Event(kind)); }}"""
        )

    def wait_for(self, expression, seconds=60):
        give_up_at = time.monotonic() + seconds
        while not self.evaluate(expression):
            assert time.monotonic() < give_up_at, f"waited for {expression}: {self.problems}"
            time.sleep(0.05)

    def wait_for_text(self, selector, text):
        found = f"document.querySelector({json.dumps(selector)})"
        self.wait_for(f"{found}?.textContent.includes({json.dumps(text)})")

    def screenshot(self, path, height=None):
        width, whole = self.evaluate("[innerWidth, document.documentElement.scrollHeight]")
        clip = {"x": 0, "y": 0, "width": width, "height": height or whole, "scale": 1}
        shot = self.call("Page.captureScreenshot", clip=clip, captureBeyondViewport=True)
        Path(path).write_bytes(base64.b64decode(shot["data"]))

    def call(self, method, **parameters):
        self._calls += 1
        command = {"id": self._calls, "method": method, "params": parameters, **self._session}
        self._process.stdin.write(json.dumps(command).encode() + b"\0")
        self._process.stdin.flush()
        while (message := self._next_message()).get("id") != self._calls:
            self._note(message.get("method"), message.get("params"))
        assert "error" not in message, message
        return message["result"]

    def _next_message(self):
        while b"\0" not in self._unread:
            more = self._process.stdout.read1(2**20)
            assert more, "Chromium has ended"
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def _note(self, event, details):
        if event == "Network.requestWillBeSent":
            self.requests.append(details["request"]["url"])
        elif event == "Runtime.exceptionThrown":
            self.problems.append(details["exceptionDetails"])
        elif event == "Runtime.consoleAPICalled" and details["type"] in ("error", "warning"):
            self.problems.append(details["args"])
        elif event == "Log.entryAdded" and details["entry"]["level"] in ("error", "warning"):
            self.problems.append(details["entry"]["text"])
