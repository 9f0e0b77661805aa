"""Binder and Colab buttons appear exactly when the repository's address is known."""

import re

import pytest
from small_book import build, write_book

pytestmark = pytest.mark.slow


def build_with(folder, setting, from_actions):
    write_book(folder, [])
    config = folder / "_config.yml"
    config.write_text(re.sub(r"url: .*", f'url: "{setting}"', config.read_text("utf-8")), "utf-8")
    return build(folder, GITHUB_REPOSITORY=from_actions)


@pytest.mark.parametrize(
    ("setting", "from_actions", "name"),
    [("", "", None), ("", "a/b", "a/b"), ("https://github.com/c/d.git", "a/b", "c/d")],
)
def test_buttons(tmp_path, setting, from_actions, name):
    built = build_with(tmp_path, setting, from_actions)
    assert built.returncode == 0, built.stderr
    page = (tmp_path / "_build/html/notebooks/01-one.html").read_text("utf-8")
    expected = [
        f"https://mybinder.org/v2/gh/{name}/main?urlpath=lab/tree/notebooks/01-one.ipynb",
        f"https://colab.research.google.com/github/{name}/blob/colab/01-one.ipynb",
    ]
    assert re.findall(r'href="(https://(?:mybinder|colab)[^"]*)', page) == (
        expected if name else []
    )


def test_an_address_that_colab_cannot_open_is_refused(tmp_path):
    built = build_with(tmp_path, "not an address", "")
    assert built.returncode != 0
    assert "repository.url" in built.stderr
