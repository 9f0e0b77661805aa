import builtins
import io
import os
import threading

import pytest

from epitools import parallel
from epitools.parallel import spread


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("EPITOOLS_THREADS", "3")


def test_work_is_shared_and_answers_keep_their_order():
    together = threading.Barrier(3, timeout=30)

    def work(item):
        together.wait()
        return -item

    assert spread(work, range(9)) == [-item for item in range(9)]


def test_nested_work_finishes():
    table = spread(lambda a: spread(lambda b: a * b, range(40)), range(40))
    assert sum(map(sum, table)) == sum(range(40)) ** 2


def test_an_error_in_any_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        spread(lambda item: 1 / (item - 5), range(9))


@pytest.mark.parametrize(("quota", "cores"), [("100000", 1), ("250000", 3), ("max", 32)])
def test_a_containers_quota_counts_and_not_its_hosts_cores(monkeypatch, quota, cores):
    import joblib  # noqa: F401 (before `open` is replaced)

    monkeypatch.delenv("EPITOOLS_THREADS")
    monkeypatch.setattr(parallel, "_allowed_cores", parallel._allowed_cores.__wrapped__)
    with monkeypatch.context() as host:
        host.setattr(os, "cpu_count", lambda: 32)
        host.setattr(os, "sched_getaffinity", lambda _: set(range(32)), raising=False)
        host.setattr(os.path, "exists", lambda path: path == "/sys/fs/cgroup/cpu.max")
        host.setattr(builtins, "open", lambda path: io.StringIO(f"{quota} 100000\n"))
        counted = parallel.cores()
    assert counted == cores
