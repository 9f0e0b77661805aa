"""Write copies of the chapters for Colab, with a first code cell that installs the library.

python tools/colab.py SOURCE DIR    # SOURCE: what pip installs, such as a git+https address
"""

import argparse
import json
import shlex
from pathlib import Path

CHAPTERS = Path(__file__).resolve().parents[1] / "notebooks"


def for_colab(notebook, source):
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
