"""Headless Chromium that can reach this machine's loopback and nothing else."""

import io
import json
import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
from PIL import Image

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def find_chromium():
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=QUIET)
        try:
            yield browser
        finally:
            browser.close()


def pixels(picture):
    """The colours of the picture that an <img> now holds, once the browser has decoded it."""
    source = picture.evaluate("image => image.decode().then(() => image.currentSrc)")
    with build_opener(ProxyHandler({})).open(source) as file:
        return np.int_(Image.open(io.BytesIO(file.read())).convert("RGB"))


class SilentHandler(SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass


@contextmanager
def serve(folder):
    """Serve a folder on loopback and yield its address."""
    handler = partial(SilentHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def jupyterlab(folder, python=sys.executable):
    """Start JupyterLab on loopback, away from the user's settings; yield address and token."""
    token = secrets.token_hex()
    with tempfile.TemporaryDirectory() as home:
        settings = Path(home, "settings/@jupyterlab")
        for name, values in {
            # Keep every cell in the page, so that a test can read the whole chapter.
            "notebook-extension/tracker": {"windowingMode": "none"},
            "apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
        }.items():
            file = settings / f"{name}.jupyterlab-settings"
            file.parent.mkdir(parents=True)
            file.write_text(json.dumps(values), "utf-8")
        env = {
            # The tests' own settings would hide the figures and the progress bar.
            **{k: v for k, v in os.environ.items() if k not in ("MPLBACKEND", "EPITOOLS_PROGRESS")},
            "JUPYTER_TOKEN": token,
            "JUPYTER_CONFIG_DIR": home,
            "JUPYTER_DATA_DIR": home,
            "JUPYTER_RUNTIME_DIR": home,
            "JUPYTERLAB_SETTINGS_DIR": str(settings.parent),
            "JUPYTERLAB_WORKSPACES_DIR": home,
        }
        command = [python, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1"]
        command += [f"--port={free_port()}", "--LabApp.extension_manager=readonly"]
        log = Path(home, "log")
        with log.open("w") as output:
            server = subprocess.Popen(command, cwd=folder, env=env, stdout=output, stderr=output)
        try:
            deadline = time.monotonic() + 120
            while not (
                found := re.search(r"(http://127\.0\.0\.1:\d+)/lab", log.read_text("utf-8"))
            ):
                if server.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"JupyterLab did not start:\n{log.read_text('utf-8')}")
                time.sleep(0.2)
            yield found[1], token
        finally:
            server.terminate()
            server.wait(60)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def open_notebook(browser, address, token, name):
    page = browser.new_page(viewport={"width": 1300, "height": 1000})
    page.set_default_timeout(180_000)
    page.goto(f"{address}/lab/tree/{name}?token={token}")
    page.locator(".jp-Notebook .jp-RenderedMarkdown h1").wait_for()
    page.locator(".jp-Notebook-ExecutionIndicator[data-status=idle]").wait_for()
    return page


def run_all_cells(page):
    page.get_by_role("menuitem", name="Run", exact=True).click()
    page.locator(".lm-Menu [data-command='runmenu:run-all']").click()
    page.locator(".jp-InputPrompt", has_text="[1]").wait_for(state="attached")
    page.wait_for_function(
        "![...document.querySelectorAll('.jp-InputPrompt')].some(p => p.textContent.includes('*'))"
    )
