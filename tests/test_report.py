"""The report, as a file and in a browser."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from support import foraging

import snpf_dynamax as sd
from snpf_dynamax.cli import main
from snpf_dynamax.decoder.tuning import information_shares

pytest.importorskip("plotly")

HOSTILE = '</script><img src=x onerror="window.hacked=1"><a href="//x.invalid">$x$</a>&amp;'
QUICK = ["--set", "motion=rehearsed", "--no-cache"]


@contextmanager
def opened(path):
    """The page once it is drawn. On leaving, it must have logged no error and fetched nothing."""
    browser_path = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if browser_path is None:
        pytest.skip("needs Chromium on the PATH")
    faults = []
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path, args=["--disable-gpu"])
        page = browser.new_page(viewport={"width": 1300, "height": 900})
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("pageerror", faults.append)
        page.on("request", lambda asked: faults.append(asked.url))
        page.goto(Path(path).resolve().as_uri())
        page.wait_for_selector("body[data-ready]", timeout=60_000)
        yield page
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=Path(folder, Path(path).stem + ".png"), full_page=True)
        assert page.evaluate("window.hacked") is None
    assert [x for x in faults if not str(x).startswith(("data:", "blob:"))] == [page.url]


def assert_slider_changes(page, slider, picture):
    before = page.locator(picture).screenshot()
    page.locator(slider).fill(page.locator(slider).get_attribute("max"))
    page.wait_for_timeout(500)
    assert page.locator(picture).screenshot() != before


def save_day(path):
    run, rest = sd.scenarios.track_recording(), sd.scenarios.track_rest()
    times = np.r_[run.spike_times, 120 + rest.spike_times]
    units = np.r_[run.spike_units, rest.spike_units]
    arrays = {"time": run.time, "position": run.position, "position_names": [HOSTILE]}
    np.savez(path, spike_times=times, spike_units=np.where(units == "0", HOSTILE, units), **arrays)


def test_it_says_how_well_the_decode_went_and_changes_no_other_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_day("day.npz")
    overlapping = ["--train", "0:80", "--decode", "70:120", "--out", "out.npz"]
    assert main(["decode", "day.npz", *overlapping, "--report", "out.html", *QUICK]) == 0
    result, text = sd.Decoded.load("out.npz"), Path("out.html").read_text("utf-8")
    assert result.nodes is None
    assert f"the RMS error {result.score().rmse:.3g}." in text
    assert f"{result.score().coverage:.0%} of the time" in text
    assert "10.0 s are both fitted and decoded" in text
    assert "<img src=x" not in text and "&lt;img src=x" in text
    assert main(["decode", "day.npz", "--report", "day.npz"]) == 1


def test_behaviour_that_is_said_to_wrap_is_not_called_suspect():
    time = np.arange(0, 60, 0.1)
    recording = sd.Recording(time, time * 0, time, time % (2 * np.pi))
    assert "decoded as a line" in sd.Decoder()._summary_of(recording)
    assert "decoded as a line" not in sd.Decoder(circular=True)._summary_of(recording)


def test_a_unit_with_no_field_has_no_share_of_the_information():
    run, rng = sd.scenarios.track_recording(), np.random.default_rng(0)
    times, units = (
        np.r_[run.spike_times, rng.uniform(0, 120, 2000)],
        np.r_[run.spike_units, ["z"] * 2000],
    )
    decoder = sd.Decoder(motion="rehearsed", progress=False).fit(
        sd.Recording(times, units, run.time, run.position)
    )
    shares = information_shares(decoder._average.models[0])
    assert shares.sum() == pytest.approx(1) and shares[-1] < 0.005 < shares[:-1].min()


@pytest.mark.slow
@pytest.mark.parametrize("command", ["decode", "replay"])
def test_in_a_browser(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_day("day.npz")
    assert main([command, "day.npz", "--report", f"{command}.html", *QUICK]) == 0
    with opened(f"{command}.html") as page:
        assert HOSTILE in page.inner_text(".gallery")
        assert HOSTILE in page.locator("#timeline").text_content()
        assert page.locator(".js-plotly-plot svg a").count() == 0
        assert_slider_changes(page, "#time", "#arena")
        if command == "replay":
            assert_slider_changes(page, "#which", "#event")

        def seconds_drawn():
            page.wait_for_timeout(700)
            return np.ptp(page.evaluate("timeline.data[0].x"))

        page.locator("#timeline").scroll_into_view_if_needed()
        box, whole = page.locator("#timeline").bounding_box(), seconds_drawn()
        page.mouse.move(box["x"] + 400, box["y"] + 120)
        page.mouse.down()
        page.mouse.move(box["x"] + 550, box["y"] + 120, steps=5)
        page.mouse.up()
        assert seconds_drawn() < whole / 3
        page.mouse.dblclick(box["x"] + 400, box["y"] + 120, delay=30)
        assert seconds_drawn() == pytest.approx(whole, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("end", "keep_posterior"), [(3900, True), (400, False)])
def test_up_to_an_hour_in_a_plane_with_a_gap_takes_under_20_mb(end, keep_posterior, tmp_path):
    hour = sd.Recording(*foraging(end), epochs=[[0, 300], [330, end]])
    decoder = sd.Decoder(motion="learned", progress=False).fit(hour.between(0, 240))
    test, path = hour.between(270, end), tmp_path / f"plane{end}.html"
    sd.write_report(path, decoder, hour, decoder.predict(test, keep_posterior=keep_posterior))
    assert path.stat().st_size < 20e6
    with opened(path) as page:
        assert_slider_changes(page, "#time", "#arena")
