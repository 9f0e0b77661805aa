import base64
import io
import itertools
import math

import numpy as np
import pytest
from ipywidgets import widget_serialization
from PIL import Image

from epitools.display import frames
from epitools.display.widgets import Slider, explore

SLOPE = Slider("slope", low=0.0, high=2.0, step=0.25, start=1.0)


def line(ax, slope):
    ax.plot([0, 1], [0, slope])


def heat_map(ax, slope):
    ax.figure.colorbar(ax.imshow([[0, slope]]))


def with_legend_and_inset(ax, slope):
    ax.plot([0, 1], [0, slope], label=f"slope {slope}")
    ax.figure.legend(frameon=False)
    ax.inset_axes([0.1, 0.6, slope / 4, 0.3], xticks=[], yticks=[])


@pytest.mark.parametrize("draw", [line, heat_map, with_legend_and_inset])
def test_the_picture_follows_the_slider_and_keeps_no_trace(draw):
    widget = explore(draw, slope=SLOPE)
    pictures = []
    for slope in (0.5, 2.0, 0.5):
        widget.sliders["slope"].value = slope
        pictures.append(bytes(widget.picture.value))
    assert pictures[0] == pictures[2] != pictures[1]


def test_it_shows_as_a_widget_and_as_a_still():
    widget = explore(line, slope=SLOPE)
    bundle = widget._repr_mimebundle_()
    view = bundle["application/vnd.jupyter.widget-view+json"]
    shown = widget_serialization["from_json"](f"IPY_MODEL_{view['model_id']}", None)
    assert {widget.sliders["slope"], widget.picture} < set(shown.children)
    assert bundle["image/png"].startswith(b"\x89PNG")


def test_panels_and_whole_numbers_reach_the_callback():
    seen = []
    explore(lambda axes, n: seen.append((len(axes), type(n))), panels=2, n=Slider("n", 1, 5, 1, 2))
    assert seen == [(2, int)]


def test_sweep_finds_a_dead_slider():
    with pytest.raises(RuntimeError, match="'slope' does not change"):
        explore(lambda ax, slope: None, slope=SLOPE).sweep()


def test_sweep_finds_a_failing_callback():
    with pytest.raises(RuntimeError, match="slope=0.0.*ZeroDivisionError"):
        explore(lambda ax, slope: line(ax, 1 / slope), slope=SLOPE).sweep()


def test_a_start_outside_the_range_is_refused():
    with pytest.raises(ValueError, match="'slope' needs"):
        explore(line, slope=SLOPE._replace(start=3.0))


WIDE = [
    Slider("first day", 60, 200, 7, 130),
    Slider("level", 0.0, 1.0, 0.01, 0.7),
    Slider("rate", 0.005, 0.3, 0.005, 0.3),
    Slider("last day", 600, 790, 5, 605),
]


@pytest.mark.parametrize("count", [1, 2, 3, 4])
@pytest.mark.parametrize("most", [0, 20, 100, 300])
def test_a_grid_keeps_to_its_size_and_to_the_sliders_steps(count, most):
    axes = frames.grid(WIDE[:count], most)
    size = math.prod(map(len, axes))
    assert min(most / 2, 21) <= size <= max(most, 2**count)
    for slider, axis in zip(WIDE, axes, strict=False):
        assert slider.start in axis and axis == sorted(set(axis))
        assert slider.low <= axis[0] < axis[-1] <= slider.high
        if most >= 3**count:
            assert (axis[0], axis[-1]) == (slider.low, slider.high)
        steps = (np.array(axis) - slider.low) / slider.step
        assert steps == pytest.approx(np.round(steps))


def test_a_grid_with_room_has_every_position():
    assert frames.grid([SLOPE], 9) == [list(np.arange(0, 2.1, 0.25))]


def test_frames_are_the_notebooks_pictures():
    def draw(ax, slope, bars):
        ax.bar(range(bars), slope)  # whole numbers must stay integers
        ax.set(ylim=(0, 2), xticks=[], yticks=[])

    sliders = {"slope": SLOPE._replace(step=1.0), "bars": Slider("bars", 1, 2, 1, 2)}
    widget = explore(draw, figsize=(2, 1), **sliders)
    film = widget._film(seconds=math.inf)
    assert film["sliders"] == [
        {"label": "slope", "values": ["0", "1", "2"], "start": 1},
        {"label": "bars", "values": ["1", "2"], "start": 1},
    ]
    assert base64.b64decode(film["still"]).startswith(b"%PDF")
    settings = itertools.product([0.0, 1.0, 2.0], [1, 2])
    for frame, (slope, bars) in zip(film["frames"], settings, strict=True):
        widget.sliders["slope"].value, widget.sliders["bars"].value = slope, bars
        pictures = base64.b64decode(frame), widget.picture.value
        ours, live = (np.int_(Image.open(io.BytesIO(data)).convert("RGB")) for data in pictures)
        assert np.abs(ours - live).max() <= 4
