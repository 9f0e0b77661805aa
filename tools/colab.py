"""Write copies of the chapters for Colab, which has neither the library nor MyST Markdown.

python tools/colab.py SOURCE DIR    # SOURCE: what pip installs, such as a git+https address
"""

import argparse
import json
import re
import shlex
from pathlib import Path

CHAPTERS = Path(__file__).resolve().parents[1] / "notebooks"
EQUATION = re.compile(r"\$\$ *\((eq-[\w-]+)\)")
DIRECTIVE = re.compile(
    r"^(`{3,}|:{3,})\{(\w+)\} *([^\n]*)\n(?::\w+:[^\n]*\n)*(.*?)^\1$", re.M | re.S
)


def plain_directive(found):
    _, kind, title, body = found.groups()
    if kind == "dropdown":
        return f"<details><summary>{title}</summary>\n\n{body}\n</details>"
    heading = title if kind == "admonition" else f"{kind.capitalize()}. {title}".strip()
    return "\n".join(f"> {line}" for line in [f"**{heading}**", "", *body.splitlines()])


def plain_markdown(cell, equations):
    """A cell's text in ordinary Markdown, with the stored values of its computed numbers."""
    text = "".join(cell["source"])
    for stored in cell["metadata"].pop("user_expressions", []):
        value = stored["result"]["data"]["text/plain"].strip("'\"")
        text = text.replace(f"{{eval}}`{stored['expression']}`", value)
    text = EQUATION.sub(lambda found: f"\\tag{{{equations.index(found[1]) + 1}}}\n$$", text)
    text = re.sub(r"\{eq\}`(.+?)`", lambda found: f"({equations.index(found[1]) + 1})", text)
    text = re.sub(r"\[([^\[\]]+)\]\(\.\./book/[^)]*\)", r"\1", text)
    return DIRECTIVE.sub(plain_directive, text)


def for_colab(notebook, source):
    notebook["cells"] = [
        cell for cell in notebook["cells"] if "withheld" not in cell["metadata"].get("tags", [])
    ]
    prose = [cell for cell in notebook["cells"] if cell["cell_type"] == "markdown"]
    equations = [label for cell in prose for label in EQUATION.findall("".join(cell["source"]))]
    for cell in prose:
        cell["source"] = plain_markdown(cell, equations)
    install = {
        "cell_type": "code",
        "id": "install",
        "metadata": {},
        "execution_count": None,
        "outputs": [],
        "source": f"%pip install --quiet {shlex.quote(source)}",
    }
    notebook["cells"].insert(1, install)
    return notebook


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("source")
    parser.add_argument("directory", type=Path)
    options = parser.parse_args()
    if options.directory.resolve() == CHAPTERS:
        parser.error("that folder holds the chapters themselves; choose another")
    options.directory.mkdir(parents=True, exist_ok=True)
    for chapter in sorted(CHAPTERS.glob("*.ipynb")):
        notebook = for_colab(json.loads(chapter.read_text(encoding="utf-8")), options.source)
        (options.directory / chapter.name).write_text(
            json.dumps(notebook, indent=1) + "\n", "utf-8"
        )


if __name__ == "__main__":
    main()
