"""The table is the same wherever the fits run, and whatever happens to a worker."""

import multiprocessing
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import loky
import pytest
from threadpoolctl import threadpool_info

import spmarket as spm
from spmarket.batch import local


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(local, "_PATIENCE", 0)


def refuse(*args, **kwargs):
    raise OSError("no processes here")


def test_a_small_batch_starts_no_process(batch, serial, same, monkeypatch):
    monkeypatch.setattr(local, "_PATIENCE", 600)
    monkeypatch.setattr(loky, "ProcessPoolExecutor", refuse)
    same(batch(threads=2), serial)


def test_two_cores_with_one_blas_thread_each(
    batch, serial, same, watched, until, impatient, tmp_path
):
    def report(model):
        threads = max(pool["num_threads"] for pool in threadpool_info())
        (tmp_path / str(os.getpid())).write_text(str(threads))
        until(lambda: len(list(tmp_path.iterdir())) == 2)

    same(batch(model=watched(report), threads=2), serial)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["1", "1"]
    assert not multiprocessing.active_children()


def test_a_dead_worker_s_fits_are_done_again(
    batch, serial, same, watched, until, impatient, tmp_path
):
    main, death = os.getpid(), tmp_path / "death"

    def die(model):
        if os.getpid() != main:
            death.touch()
            os._exit(1)
        until(death.exists)

    with pytest.warns(spm.WorkerWarning, match="went on with fewer"):
        same(batch(model=watched(die), threads=2), serial)


def test_where_no_process_can_start(batch, serial, same, watched, until, impatient, monkeypatch):
    tries = []
    monkeypatch.setattr(loky, "ProcessPoolExecutor", lambda *a, **k: refuse(tries.append(a)))
    with pytest.warns(spm.WorkerWarning, match="no processes here"):
        same(batch(model=watched(lambda model: until(lambda: tries)), threads=2), serial)


def test_an_interruption_stops_busy_workers(batch, watched, until, impatient, tmp_path):
    main, busy = os.getpid(), tmp_path / "busy"

    def stall(model):
        if os.getpid() != main:
            busy.touch()
            until(lambda: False)
        until(busy.exists)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        batch(model=watched(stall), threads=2)
    assert not multiprocessing.active_children()


def test_threads(batch, serial, same):
    with ThreadPoolExecutor(3) as pool:
        same(batch(executor=pool), serial)
        with pytest.raises(spm.InputError, match="leave out threads="):
            batch(executor=pool, threads=2)
    with pytest.raises(spm.SpmarketError, match="executor failed.*after shutdown"):
        batch(executor=pool)


def test_dask_giving_up_on_a_task_fails_only_its_fits(batch, serial, same, tmp_path):
    distributed = pytest.importorskip("distributed")
    worker = type("Worker", (), {"address": "inproc://worker"})
    deaths = [distributed.KilledWorker("task", worker, 3)]

    class Deadly(ThreadPoolExecutor):
        def submit(self, function, task):
            def run():
                if deaths:
                    raise deaths.pop()
                return function(task)

            return super().submit(run)

    with Deadly(1) as pool:
        with pytest.warns(spm.FailedFitWarning, match="1 of 18 fits.*workers kept dying"):
            batch(executor=pool, checkpoint=tmp_path)
        same(batch(executor=pool, checkpoint=tmp_path), serial)


def test_a_dask_worker_killed_mid_run(batch, serial, same, watched, cluster, tmp_path):
    victim, log = min(cluster.run(os.getpid).values()), tmp_path / "fits"
    last_words = tmp_path / "last words"

    def die(model):
        with open(log, "a") as file:
            print(os.getpid(), file=file)
        if os.getpid() == victim and log.read_text().split().count(str(victim)) == 2:
            last_words.touch()
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))

    same(batch(executor=cluster), serial)
    same(batch(model=watched(die), executor=cluster), serial)
    assert last_words.exists()
    assert len(cluster.nthreads()) == 1
    assert len(log.read_text().split()) > 18
