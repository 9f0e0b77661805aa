"""Start-up times, and how a gradient's time and memory grow with the problem."""

from __future__ import annotations

import re
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np

import epitools as et
from benchmarks.tables import ROOT
from benchmarks.timing import Timing, once, side_by_side
from epitools.studies import covid, spatial

_FIRST_PLAN = """
import epitools as et
assert et.optimize(et.studies.covid.problem(), progress=False).feasible
"""
_CHAIN = """
names = [f"X{k}" for k in range(1000)]
pairs = list(zip(names, names[1:]))
model = et.Model(names, {"k": 1}, flows=lambda x, p, u, t: [(a, b, p.k * x[a]) for a, b in pairs])
et.simulate(model, {"X0": 1}, 10)
"""
_AGES = """
contacts = 1 + np.eye(16)
ages = et.stratify(covid.model(), dict.fromkeys(range(16), 1), contacts, separate="vaccination")
et.simulate(ages, {"S": 0.999, "E": 0.001}, 730)
"""
_TIMED = """
import time, numpy as np, epitools as et
from epitools.studies import covid
began = time.perf_counter()
{}
print(time.perf_counter() - began)
"""
_DRAWS = """
import epitools as et
noise = et.Uncertainty(noise={("S", "E"): 0.05}, draws=100_000)
et.studies.covid.problem(uncertainty=noise).check([0.5] * 105)
print(open("/proc/self/status", encoding="utf-8").read().split("VmHWM:")[1].split()[0])
"""


def _output(code: str) -> str:
    """What a new interpreter prints when it runs `code`, in an empty folder."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", code]
        return subprocess.run(
            command, cwd=folder, check=True, capture_output=True, text=True
        ).stdout


def start_up() -> dict[str, Timing]:
    """Whole processes, and the first run of a large model after the imports."""
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    whole = {
        "`import epitools`": "import epitools",
        "importing `scipy.optimize`, pandas and pyplot": (
            "import scipy.optimize, pandas, matplotlib.pyplot"
        ),
        "the README's example": example,
        "a first plan for the paper's problem": _FIRST_PLAN,
    }
    seconds: dict[str, list[float]] = {}
    for _ in range(5):
        for name, code in whole.items():
            seconds.setdefault(name, []).append(once(lambda code=code: _output(code)))
        for name, code in ("1,000 compartments", _CHAIN), ("16 age groups", _AGES):
            seconds.setdefault(f"the first run of {name}", []).append(
                float(_output(_TIMED.format(code)))
            )
    return {name: Timing.of(values) for name, values in seconds.items()}


def many_draws() -> float:
    """The peak memory, in MB, of a process that checks a plan on 100,000 draws. Linux only."""
    return int(_output(_DRAWS)) / 1000 if sys.platform == "linux" else float("nan")


def _gradient(problem: et.Problem, samples: int = 0) -> Callable[[], Any]:
    draws = et.Uncertainty(covid.RANGES).draw(problem, 0, samples) if samples else None
    objective = problem.objective(scenarios=draws)
    mu = problem.lower + 0.3 * (problem.upper - problem.lower)
    return lambda: objective.value_and_grad(mu)


def _peak_bytes(build: Callable[[], Callable[[], Any]]) -> int:
    tracemalloc.start()
    build()()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth() -> dict[str, dict[str, Any]]:
    """One gradient at two sizes, the second ten times the first."""
    kinds: dict[str, tuple[int, Callable[[int], Callable[[], Any]]]] = {
        "days": (730, lambda size: _gradient(covid.problem(days=size))),
        "samples": (2_560, lambda size: _gradient(covid.problem(), size)),
        "mesh nodes": (2_000, lambda size: _gradient(spatial.problem(nodes=size))),
    }
    rows = {}
    for kind, (small, build) in kinds.items():
        sizes = (small, 10 * small)
        times = side_by_side({str(size): build(size) for size in sizes}, rounds=5)
        peaks = [_peak_bytes(lambda size=size, build=build: build(size)) for size in sizes]
        megabytes = (np.array(peaks) / 1e6).tolist()
        rows[kind] = {"sizes": sizes, "times": list(times.values()), "megabytes": megabytes}
    return rows
