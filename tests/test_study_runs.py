"""The shared runs of studies: each is made once, whole, and again when the source changes."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from epitools.studies import read_report
from tools import study_runs
from tools.study_runs import saved


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(study_runs, "CACHE", tmp_path / "cache")


@pytest.fixture
def runs(monkeypatch):
    """The runs that were asked for. Each writes one file, slowly."""
    asked = []

    def run(name, exact, folder):
        asked.append((name, exact))
        folder.mkdir()
        time.sleep(0.1)
        (folder / "done").touch()

    monkeypatch.setattr(study_runs, "_run", run)
    return asked


@pytest.mark.slow
def test_it_runs_the_real_command_and_keeps_nothing_of_a_failure():
    assert read_report(saved("no-intervention", exact=True) / "no-intervention.json")["exact"]
    with pytest.raises(RuntimeError, match="lower-bound has no exact version"):
        saved("lower-bound", exact=True)
    assert [path.name for path in study_runs.CACHE.glob("*/*/*/")] == ["no-intervention"]


def test_those_who_ask_at_once_share_one_whole_run(runs):
    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(lambda _: (saved("distancing") / "done").exists(), range(3)))
    assert saved("distancing", exact=True) != saved("distancing")
    assert runs == [("distancing", False), ("distancing", True)]


def test_a_change_of_source_or_of_a_version_starts_afresh(runs, tmp_path, monkeypatch):
    monkeypatch.setattr(study_runs, "ROOT", tmp_path)
    (tmp_path / "pyproject.toml").write_text('[project]\ndependencies = ["numpy>=2"]', "utf-8")
    (tmp_path / "epitools").mkdir()
    for source in ("a = 1", "a = 1", "a = 2"):
        (tmp_path / "epitools" / "model.py").write_text(source, "utf-8")
        saved("distancing")
    assert len(runs) == 2
    monkeypatch.setattr(study_runs.importlib.metadata, "version", lambda package: "99")
    saved("distancing")
    assert len(runs) == 3
