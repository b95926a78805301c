"""Pages in Chromium."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest


@contextmanager
def opened(path, ready="body[data-ready]", own_folder=None, **device):
    """The page once it is drawn. On leaving, it must have logged no error and fetched nothing."""
    browser_path = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if browser_path is None:
        pytest.skip("needs Chromium on the PATH")
    faults = []
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path, args=["--disable-gpu"])
        page = browser.new_page(**{"viewport": {"width": 1280, "height": 900}} | device)
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("pageerror", faults.append)
        page.set_default_timeout(20_000)
        page.on("request", lambda asked: faults.append(asked.url))
        page.goto(Path(path).resolve().as_uri())
        page.wait_for_selector(ready)
        yield page
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=Path(folder, Path(path).stem + ".png"), full_page=True)
        assert page.evaluate("window.hacked") is None
    own = ("data:", "blob:", own_folder.resolve().as_uri() if own_folder else page.url)
    assert [x for x in faults if not str(x).startswith(own)] == []
