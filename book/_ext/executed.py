"""Sphinx extension: fill each page with its outputs and computed numbers.

They come from the page's record (tools/recording.py). Pages that have no record of their present
code are executed first, one on each core.
"""

import json
from pathlib import Path

from sphinx.errors import SphinxError
from sphinx.util import logging

from epitools.teaching.course import solutions_file
from tools import recording
from tools.kernel import PageError

logger = logging.getLogger(__name__)


def page_of(env, docname):
    return Path(env.doc2path(docname))


def outdated(app, env, added, changed, removed):
    """A change in the library outdates a page whose own text is as it was."""
    keys = getattr(env, "recorded_keys", {})
    pages = {name: recording.read(page_of(env, name)) for name in env.found_docs & keys.keys()}
    return [name for name, page in pages.items() if recording.key_of(page) != keys[name]]


def execute_stale(app, env, docnames):
    pages = (page_of(env, docname) for docname in docnames)
    stale = list(filter(recording.is_stale, pages))
    logger.info(f"executing {len(stale)} pages")
    try:
        recording.execute_all(stale, done=lambda page: logger.info(f"executed {page.name}"))
    except PageError as error:
        raise SphinxError(str(error)) from None


def fill_page(app, docname, source):
    """Replace a page's source by the executed notebook, whichever format it was written in."""
    page = page_of(app.env, docname)
    notebook = recording.read(page, source[0])
    vars(app.env).setdefault("recorded_keys", {})[docname] = recording.key_of(notebook)
    if page.suffix == ".ipynb":
        app.env.note_dependency(solutions_file(page))
    notebook.metadata.setdefault("language_info", {"name": "python"})
    complaints, _ = recording.fill(page, notebook)
    if complaints:
        logger.warning(f"the page wrote on standard error:\n{complaints}", location=docname)
    source[0] = json.dumps(notebook)


def setup(app):
    app.connect("env-get-outdated", outdated)
    app.connect("env-before-read-docs", execute_stale)
    app.connect("source-read", fill_page, priority=800)  # after whatever edits a page's text
    return {"parallel_read_safe": False}
