"""Sphinx extension: turn what reads well in a notebook into the book's own markup.

A caption cell becomes a numbered figure, cells tagged ``solution`` fold away under their
exercise unless they are ``withheld``, and a link to ``bibliography.md#key`` leads to that entry.
See CONTRIBUTING.md.
"""

import json
import re
from itertools import groupby
from pathlib import Path

from sphinx import addnodes
from sphinx.transforms.post_transforms import SphinxPostTransform
from sphinx.util import logging
from sphinx.util.nodes import make_refnode

from epitools.teaching.exercises import text_of, unfolded_text

logger = logging.getLogger(__name__)

CAPTION = re.compile(
    r"<!--\s*(?P<label>fig-[\w-]+):(?P<alt>.+?)-->\s*\*\*Figure\.\*\*(?P<caption>.+)", re.DOTALL
)
EXERCISE = re.compile(r"\{exercise\}.*\n:label: *(\S+)")


def markdown(text, name):
    return {"cell_type": "markdown", "id": name, "metadata": {}, "source": text}


def published(cells):
    return [cell for cell in cells if "withheld" not in cell["metadata"].get("tags", [])]


def last_shown(cells):
    """The last cell but for folded ones, which may compute a caption's numbers."""
    shown = [cell for cell in cells if "hide-cell" not in cell["metadata"].get("tags", [])]
    return (shown or cells)[-1]


def attach_captions(cells, docname):
    """Move each caption cell into the metadata of the code cell above it."""
    kept = []
    for cell in cells:
        text = text_of(cell) if cell["cell_type"] == "markdown" else ""
        found = CAPTION.match(text)
        if found and kept and kept[-1]["cell_type"] == "code":
            caption, _, rest = found["caption"].strip().partition("\n\n")
            figure = last_shown(kept)
            if not any("data" in output for output in figure.get("outputs", [])):
                logger.warning(f"{found['label']} has no picture above it", location=docname)
            figure["metadata"].setdefault("mystnb", {}).update(
                figure={"name": found["label"], "caption": caption},
                image={"alt": " ".join(found["alt"].split())},
            )
            if rest:
                kept.append({**cell, "source": rest})
            continue
        if "**Figure.**" in text:
            logger.warning(
                "a caption must open the cell below its figure, as "
                "'<!-- fig-label: alt text -->' and then '**Figure.** caption'",
                location=docname,
            )
        kept.append(cell)
    return kept


def fold_solutions(cells):
    """Wrap each run of solution cells in a dropdown that belongs to the exercise above."""
    folded, label = [], None
    for solved, group in groupby(cells, lambda c: "solution" in c["metadata"].get("tags", [])):
        run = list(group)
        if solved:
            for cell in run:  # JupyterLab needs a dropdown a cell; the page has one for the run
                cell["source"] = unfolded_text(cell)
            start = f"```{{solution-start}} {label}\n:class: dropdown\n```"
            end = "```{solution-end}\n```"
            place = len(folded)
            run = [markdown(start, f"start-{place}"), *run, markdown(end, f"end-{place}")]
        else:
            label = [label, *EXERCISE.findall("\n".join(map(text_of, run)))][-1]
        folded += run
    return folded


def prepare_chapter(app, docname, source):
    if str(app.env.doc2path(docname)).endswith(".ipynb"):
        notebook = json.loads(source[0])
        notebook["cells"] = fold_solutions(attach_captions(published(notebook["cells"]), docname))
        source[0] = json.dumps(notebook)


def withhold_from_downloads(app, error):
    """The notebook behind a page's download button must not give more away than the page."""
    for copy in Path(app.outdir).glob("_sources/**/*.ipynb"):
        notebook = json.loads(copy.read_text("utf-8"))
        notebook["cells"] = published(notebook["cells"])
        copy.write_text(json.dumps(notebook, indent=1, ensure_ascii=False) + "\n", "utf-8")


class LinkCitations(SphinxPostTransform):
    """Point ``[text](../book/bibliography.md#key)`` at the entry with that BibTeX key."""

    default_priority = 6  # after the bibliography is made, before MyST resolves links

    def run(self):
        entries = {entry.key: entry for entry in self.env.get_domain("cite").citations}
        for link in list(self.document.findall(addnodes.pending_xref)):
            key = link.get("reftargetid")
            if link["reftarget"] == "book/bibliography" and key in entries:
                here, anchor = self.env.docname, entries[key].citation_id
                link.replace_self(
                    make_refnode(self.app.builder, here, link["reftarget"], anchor, link.children)
                )


def setup(app):
    app.connect("source-read", prepare_chapter, priority=900)  # after executed.py
    app.connect("build-finished", withhold_from_downloads)
    app.add_post_transform(LinkCitations)
    return {"parallel_read_safe": True}
