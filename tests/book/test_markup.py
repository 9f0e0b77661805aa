"""The numbers, equations and references that the tools keep up to date in a notebook's text."""

import runpy

import nbformat
import pytest
from small_book import ROOT, prose

from tools import saving, text_numbers

CHAPTER = ROOT / "notebooks/03-toy.ipynb"  # never written


@pytest.mark.parametrize(
    ("text", "value", "fresh", "is_stale"),
    [
        ("292.8<!-- {x:.1f} -->", "292.86", "292.9<!-- {x:.1f} -->", False),
        ("292.8<!-- {x:.1f} -->", "292.91", "292.9<!-- {x:.1f} -->", True),
        ("292.8<!-- {x:.1f} ± 2 -->", "294.7", "294.7<!-- {x:.1f} ± 2 -->", False),
        ("292.8<!-- {x:.1f} ± 2 -->", "290.7", "290.7<!-- {x:.1f} ± 2 -->", True),
        ("9<!-- {len(x[1:])} -->", "10", "10<!-- {len(x[1:])} -->", True),
        ("by 4, 1,200<!-- {x:,} -->", "984744", "by 4, 984,744<!-- {x:,} -->", True),
        ("-0.4%<!-- {x:.1%} -->", "0.004", "0.4%<!-- {x:.1%} -->", True),
        ("40%<!-- {x:.0%} ± 5% -->", "0.44", "44%<!-- {x:.0%} ± 5% -->", False),
        ("2-5<!-- {x} -->", "5", "2-5<!-- {x} -->", False),
        ("3e-05<!-- {x:.0e} -->", "5e-05", "5e-05<!-- {x:.0e} -->", True),
        ("1.0<!-- {x:.1f} ± 9 -->", "nan", "nan<!-- {x:.1f} ± 9 -->", True),
        ('{eval}`f"{x:.0%}"` of it', "0.5", "50% of it", False),
    ],
)
def test_a_number_is_refreshed_and_is_stale_beyond_its_tolerance(text, value, fresh, is_stale):
    assert text_numbers.refreshed(text, [value]) == fresh
    assert bool(text_numbers.stale(text, [value])) == is_stale


def saved(*texts):
    notebook = nbformat.v4.new_notebook(cells=[prose("# Title\n"), *map(prose, texts)])
    written = nbformat.reads(saving.committed_form(CHAPTER, notebook)[CHAPTER], as_version=4)
    return [cell.source for cell in written.cells[1:]]


def test_equations_are_numbered_in_order_and_references_follow():
    assert saved("$$a \\tag{3.99}$$ $$b \\tag{3.1}$$", "See (3.1), (3.99) and $\\ln(3.1)$.") == [
        "$$a \\tag{3.1}$$ $$b \\tag{3.2}$$",
        "See (3.2), (3.1) and $\\ln(3.1)$.",
    ]
    with pytest.raises(ValueError, match="the same number"):
        saved("$$a \\tag{3.1}$$ $$b \\tag{3.1}$$")


def test_the_references_are_those_that_the_text_cites():
    *_, listing = saved("[Betts (2020)](#References)<!-- betts2020 -->", "## References\n\nOld.")
    assert (
        listing.startswith("## References\n\n- John T. Betts. *Practical") and "Old" not in listing
    )
    with pytest.raises(ValueError, match="Add nobody1900 to references.bib"):
        saved("[Nobody (1900)](#References)<!-- nobody1900 -->")


def test_the_built_page_gets_links_in_place_of_comments():
    as_myst = runpy.run_path(str(ROOT / "book/_ext/chapters.py"))["as_myst"]
    text = (
        "By (3.1), not (3.2), it is 4<!-- {x} ± 1 -->: see the *results*<!-- book/results.md -->."
    )
    assert as_myst(text, ["3.1"]) == (
        "By {eq}`eq-3.1`, not (3.2), it is 4: see the [results](../book/results.md)."
    )
