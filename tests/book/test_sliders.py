"""A built page's sliders, opened from a file with no server and no kernel."""

import io
import itertools
import runpy

import numpy as np
import pytest
from browser import chromium, pixels
from PIL import Image
from small_book import ROOT, build, code, prose, write_book

FIGURE = """
from epitools.display.widgets import Slider, explore


def draw(ax, height, bars):
    ax.bar(range(bars), height)
    ax.set(xlim=(-1, 3), ylim=(0, 2), xticks=[], yticks=[])


widget = explore(
    draw,
    figsize=(7, 1),
    height=Slider("height <h>", low=0.5, high=2.0, step=0.5, start=1.0),
    bars=Slider("bars", low=1, high=3, step=1, start=3),
)
widget
"""
CAPTION = "<!-- fig-bars: Three bars. -->\n**Figure.** Some bars."


@pytest.fixture(scope="module")
def open_page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("book")
    write_book(folder, [code(FIGURE, "hide-input"), prose(CAPTION)])
    built = build(folder)
    assert built.returncode == 0, built.stderr
    with chromium() as browser:

        def opened(**options):
            page = browser.new_page(**options)
            page.goto((folder / "_build/html/notebooks/01-one.html").as_uri())
            return page

        yield opened


@pytest.mark.browser
@pytest.mark.slow
def test_each_setting_shows_what_python_draws_and_is_read_out(open_page):
    names = {}
    exec(FIGURE, names)
    widget, page = names["widget"], open_page()
    sliders = [page.get_by_role("slider", name=name) for name in ("height <h>", "bars")]
    for places in itertools.product(range(4), range(3)):
        for slider, place in zip(sliders, places, strict=True):
            for key in ["Home", *place * ["ArrowRight"]]:
                slider.press(key)
        values = 0.5 + 0.5 * places[0], 1 + places[1]
        widget.sliders["height"].value, widget.sliders["bars"].value = values
        drawn = np.int_(Image.open(io.BytesIO(widget.picture.value)).convert("RGB"))
        assert np.abs(pixels(page.locator("figure img")) - drawn).max() <= 4
        words = list(map(str, values))
        assert page.locator(".sliders output").all_inner_texts() == words
        assert [slider.get_attribute("aria-valuetext") for slider in sliders] == words
    assert "height <h> 2.0, bars 3" in page.locator("figure img").get_attribute("alt")


@pytest.mark.browser
@pytest.mark.slow
def test_a_finger_moves_a_slider_on_a_phone(open_page):
    page = open_page(viewport={"width": 360, "height": 740}, has_touch=True, is_mobile=True)
    slider = page.get_by_role("slider", name="bars")
    box = slider.bounding_box()
    assert box["height"] >= 44 and box["width"] >= 150 and box["x"] + box["width"] <= 360
    slider.tap(position={"x": 3, "y": box["height"] / 2})
    assert slider.get_attribute("aria-valuetext") == "1"


@pytest.mark.browser
@pytest.mark.slow
def test_without_javascript_there_is_a_still_and_no_dead_slider(open_page):
    page = open_page(java_script_enabled=False)
    assert page.get_by_alt_text("Three bars.").is_visible()
    assert not page.locator(".sliders input").first.is_visible()


def test_thinning_keeps_each_frame_with_its_values_and_keeps_the_start_and_the_ends():
    thin = runpy.run_path(str(ROOT / "book/_ext/sliders.py"))["thin"]
    film = {
        "sliders": [{"values": list("12345"), "start": 3}, {"values": list("6789"), "start": 0}],
        "frames": list(map("".join, itertools.product("12345", "6789"))),
    }
    first, second = film["sliders"]
    for _ in range(3):
        thin(film)
        assert film["frames"] == [a + b for a in first["values"] for b in second["values"]]
    assert first == {"values": list("145"), "start": 1}
    assert second == {"values": list("689"), "start": 0}
    with pytest.raises(Exception, match="no room"):
        thin(film)
