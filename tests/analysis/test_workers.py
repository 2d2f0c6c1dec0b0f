"""The tables are the same however the fits were run, and whatever was killed on the way."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

import bayes_fmmr as bf
from bayes_fmmr.analysis import workers
from bayes_fmmr.analysis.tasks import Recipe
from benchmarks.screen_simulation import simulate_screen


@pytest.fixture(scope="module")
def screen():
    whole = simulate_screen(150, 20, (3, 3, 3), seed=3).screen
    return replace(whole, tissues=whole.tissues.where(whole.tissues == "lung", "other"))


@pytest.fixture(scope="module")
def undisturbed(screen, tmp_path_factory):
    return bf.analyze(screen, tmp_path_factory.mktemp("undisturbed"), cores=1)


def saved(folder):
    return len(list(folder.glob("fits/[!.]*.nc")))


def wait_for_fits(folder, wanted, running):
    while saved(folder) < wanted:
        assert running()
        time.sleep(0.02)


@pytest.mark.slow
def test_a_killed_run_resumes_on_two_cores(undisturbed, screen, tmp_path, csv_files):
    (tmp_path / "screen").write_bytes(pickle.dumps(screen))
    script = "import pickle, bayes_fmmr as bf; bf.analyze(pickle.load(open('screen', 'rb')), '.', cores=1)"
    environment = os.environ | {"PYTHONPATH": str(Path(bf.__file__).parents[1])}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, env=environment) as run:
        wait_for_fits(tmp_path, undisturbed.n_fitted // 2, lambda: run.poll() is None)
        run.kill()
    before = saved(tmp_path)
    resumed = bf.analyze(screen, tmp_path, cores=2)
    assert 0 < resumed.n_fitted == undisturbed.n_fitted - before
    assert csv_files(tmp_path) == csv_files(undisturbed.folder)


@pytest.mark.slow
def test_a_dask_cluster_survives_the_loss_of_a_worker(undisturbed, screen, tmp_path, csv_files):
    distributed = pytest.importorskip("distributed")
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        ThreadPoolExecutor(1) as pool,
    ):
        run = pool.submit(bf.analyze, screen, tmp_path, scheduler=cluster.scheduler_address)
        wait_for_fits(tmp_path, 1, run.running)
        os.kill(victim := cluster.workers[0].pid, signal.SIGKILL)
        assert run.result().n_fitted == undisturbed.n_fitted
        assert cluster.workers[0].pid != victim
    assert csv_files(tmp_path) == csv_files(undisturbed.folder)


@pytest.mark.slow
def test_a_lost_scheduler_is_explained_and_the_finished_fits_are_kept(
    undisturbed, screen, tmp_path, csv_files
):
    distributed = pytest.importorskip("distributed")
    address_file, out = tmp_path / "scheduler.json", tmp_path / "out"
    dask, loopback = [sys.executable, "-m", "dask"], ["--host", "127.0.0.1", "--no-dashboard"]
    loopback += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", address_file]
    with (
        subprocess.Popen([*dask, "scheduler", "--port", "0", *loopback]) as scheduler,
        subprocess.Popen([*dask, "worker", "--nthreads", "1", "--no-nanny", *loopback]) as worker,
        ThreadPoolExecutor(1) as pool,
    ):
        try:
            with distributed.Client(scheduler_file=address_file, timeout=120) as client:
                address = client.scheduler.address
                client.wait_for_workers(1)
            run = pool.submit(bf.analyze, screen, out, scheduler=address)
            wait_for_fits(out, 1, run.running)
            scheduler.kill()
            with pytest.raises(bf.InputError, match=r"Lost the Dask scheduler.*are kept"):
                run.result()
        finally:
            scheduler.kill()
            worker.kill()
    before = saved(out)
    assert bf.analyze(screen, out, cores=1).n_fitted == undisturbed.n_fitted - before < undisturbed.n_fitted
    assert csv_files(out) == csv_files(undisturbed.folder)


@pytest.mark.slow
def test_a_fit_that_kills_its_process_costs_only_that_drug(small):
    class Fatal(bf.FMMR):
        def fit_map(self, X, Y=None, **arguments):
            if "drug_002" in (X.Y if Y is None else Y):
                os._exit(1)
            return bf.FMMR(1).fit_map(X, Y, **arguments)

    with pytest.warns(bf.FitWarning, match="died"):
        result = bf.analyze(small, model=Fatal(1), method="map", cores=2)
    assert result.failures.query("step == 'alone'")["drug"].tolist() == ["drug_002"]  # its group failed first
    assert set(result.groups["drug"]) == set(small.Y.columns) - {"drug_002"}


def test_one_core_starts_no_process(small, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("a pool of processes was started")

    monkeypatch.setattr(workers, "ProcessPoolExecutor", refuse)
    groups = [[drug] for drug in small.Y]
    assert bf.analyze(small, model=bf.FMMR(1), method="map", groups=groups, cores=1).n_fitted == len(groups)


@pytest.mark.slow
def test_what_the_tasks_share_reaches_each_process_once_and_no_process_stays(tmp_path):
    class Shared:
        def __reduce__(self):
            return tempfile.mkdtemp, (None, None, str(tmp_path))  # each arrival leaves a folder

    recipe, tasks = Recipe(Shared(), bf.FMMR(1), 0), {name: [] for name in "abcdefgh"}  # which fail at once
    finished = dict(workers.run_tasks(recipe, tasks, cores=2, scheduler=None))
    assert not multiprocessing.active_children()
    assert len(finished) == 8
    assert 1 <= len(list(tmp_path.iterdir())) <= 2
