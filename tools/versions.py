"""Test the project on other versions of its packages, and renew the pinned set.

python -m tools.versions test                    # the lowest, Colab's and the newest
python -m tools.versions test colab -- tests -x  # one set, with arguments for pytest
python -m tools.versions renew                   # pin the newest, if the tests pass on them
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WORK = ROOT / "_build" / "versions"

#: At their newest, these would keep JupyterLab from its lowest, and could not show ipywidgets 7.
OF_THAT_AGE = ["notebook>=7.2", "jupyterlab-widgets>=1.1.11"]
#: Each set's Python, and what uv is to install. nbgrader needs a newer IPython than Colab has.
SETS = {
    "lowest": ("3.11", [".[dev,benchmark]", *OF_THAT_AGE, "--resolution", "lowest-direct"]),
    "colab": ("3.12", [".[test]", "--constraints", "tools/colab-versions.txt"]),
    "newest": (">=3.13", [".[dev]"]),
}
HEADER = "# Versions on which the tests passed. To renew them: python -m tools.versions renew\n"


def uv(*arguments: str | Path) -> None:
    subprocess.run([sys.executable, "-m", "uv", "--quiet", *arguments], cwd=ROOT, check=True)


def passes(name: str, python: str, choice: list, for_pytest: list[str]) -> bool:
    """Whether the tests pass in a new environment of this name."""
    folder = WORK / name
    programs = folder / ("Scripts" if os.name == "nt" else "bin")
    print(f"== {name}", flush=True)
    try:
        uv("venv", "--clear", "--python", python, folder)
        uv("pip", "install", "--python", folder, "--editable", *choice)
    except subprocess.CalledProcessError:  # uv has said why
        return False
    settings = {
        "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}",
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    in_parallel = ["-n", "2", "--dist", "loadfile", "--no-loadscope-reorder"]
    command = [programs / "python", "-m", "pytest", *in_parallel, *for_pytest]
    return subprocess.run(command, cwd=ROOT, env=os.environ | settings).returncode == 0


def renew(for_pytest: list[str]) -> bool:
    """Replace constraints.txt by the newest versions, if the tests pass on them."""
    draft = WORK / "constraints.txt"
    WORK.mkdir(parents=True, exist_ok=True)
    draft.unlink(missing_ok=True)  # or uv would keep the versions in it
    # One version of each package, for every system and every Python that the project allows.
    everywhere = ["--universal", "--python-version", "3.11", "--fork-strategy", "fewest"]
    bare = ["--no-header", "--no-annotate", "--output-file", draft]
    uv("pip", "compile", "pyproject.toml", "--all-extras", *everywhere, *bare)
    draft.write_bytes(HEADER.encode() + draft.read_bytes())
    if not passes("pinned", sys.executable, [".[dev]", "--constraints", draft], for_pytest):
        return False
    draft.replace(ROOT / "constraints.txt")
    return True


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("command", choices=["test", "renew"])
    parser.add_argument("sets", nargs="*", help=f"to test: any of {', '.join(SETS)}")
    split = arguments.index("--") if "--" in arguments else len(arguments)
    options, for_pytest = parser.parse_args(arguments[:split]), arguments[split + 1 :]
    if unknown := set(options.sets) - set(SETS):
        parser.error(f"no set is named {min(unknown)}; choose from {', '.join(SETS)}")

    if options.command == "renew":
        if not renew(for_pytest):
            sys.exit("The newest versions failed, so constraints.txt is as it was.")
    elif failed := [n for n in options.sets or SETS if not passes(n, *SETS[n], for_pytest)]:
        sys.exit(f"These sets failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main(sys.argv[1:])
