import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
from threadpoolctl import threadpool_info

import epitools as et
from epitools.parallel import map_on
from epitools.solvers.within_risk import WithinRisk

METHOD = WithinRisk(rounds=3, searches=1)


@pytest.fixture(scope="module")
def problem(sir_problem):
    uncertainty = et.Uncertainty({"beta": (0.26, 0.32)}, noise={("I", "R"): 0.1}, draws=6000)
    return sir_problem.replace(uncertainty=uncertainty, risk=0.05)


@pytest.fixture(scope="module")
def serial(problem):
    return et.optimize(problem, METHOD, seed=3)


def assert_same(problem, serial, executor):
    result = et.optimize(problem, METHOD, seed=3, executor=executor)
    assert result.plan == serial.plan
    assert np.array_equal(result.outcomes.worst, serial.outcomes.worst)


@pytest.mark.slow
def test_threads_give_the_serial_answer(problem, serial):
    with ThreadPoolExecutor(3) as executor:
        assert_same(problem, serial, executor)


def test_a_wrong_executor_is_named():
    with pytest.raises(et.InputError, match="executor must be"):
        list(map_on(4, abs, [1]))


@pytest.mark.slow
def test_processes_give_the_serial_answer(problem, serial):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert_same(problem, serial, executor)


@pytest.mark.slow
def test_a_new_process_holds_the_blas_that_its_task_loads_to_one_thread(monkeypatch):
    def threads(_, solve=scipy.linalg.solve):
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert next(map_on(executor, threads, [0])) <= {1}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None}
    local["local_directory"] = str(tmp_path_factory.mktemp("dask"))
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
def test_a_caller_who_stops_cancels_no_equal_tasks_of_another_on_dask(client):
    def work(item):
        time.sleep(0.2)
        return item

    first, second = (map_on(client.get_executor(), work, range(8)) for _ in range(2))
    assert next(first) == next(second) == 0
    first.close()
    assert list(second) == list(range(1, 8))


@pytest.mark.slow
def test_dask_gives_the_serial_answer_also_when_a_worker_is_lost(problem, serial, client, tmp_path):
    marker, here = str(tmp_path / "lost"), os.getpid()

    def fatal_once(function, *arguments):
        if os.getpid() != here:
            try:
                os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
            except FileExistsError:
                return function(*arguments)
            os._exit(1)  # this worker dies in the middle of a task

    class Unlucky:
        """Passes tasks on to the cluster. The twentieth kills the first worker that takes it."""

        def __init__(self, executor):
            self.executor, self.count = executor, 0

        def submit(self, *task):
            self.count += 1
            return self.executor.submit(*[fatal_once] * (self.count == 20), *task)

    assert_same(problem, serial, client.get_executor())
    before = set(client.run(os.getpid).values())
    assert_same(problem, serial, Unlucky(client.get_executor()))
    assert os.path.exists(marker)
    assert len(before - set(client.run(os.getpid).values())) == 1
