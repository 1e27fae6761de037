import _thread
import io
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import numpy as np
import pandas as pd
import pytest
from dense import chores

import spatialpanel as sp
from spatialpanel import progress
from spatialpanel.parallel import generator, pools, recorded_warnings, run_tasks
from spatialpanel.parallel.job import Job, run_batch

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def processes(count):
    method = "fork" if sys.platform == "linux" else "spawn"
    return ProcessPoolExecutor(count, multiprocessing.get_context(method))


@pytest.fixture(params=["here", "threads", "processes"])
def executor(request):
    if request.param == "here":
        yield None
    else:
        with (ThreadPoolExecutor if request.param == "threads" else processes)(3) as pool:
            yield pool


def check_uneven(executor):
    with pytest.warns(UserWarning, match="mind") as caught:
        found = run_tasks(chores.uneven, 2, range(40), executor)
    assert list(found.values.items()) == [(j, 2 * j) for j in range(40) if j % 5 != 3]
    assert found.failures == {j: f"ArithmeticError: no {j}" for j in range(3, 40, 5)}
    assert [str(w.message) for w in caught if "mind" in str(w.message)] == ["mind 0", "mind 4"]
    with pytest.raises(sp.ModelError, match="no 3"):
        found.all()


def test_values_failures_and_warnings_come_back_in_order(executor):
    check_uneven(executor)


def test_the_callers_filters_do_not_turn_a_warning_into_a_failure(executor):
    before, show = list(warnings.filters), warnings.showwarning
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        with pytest.raises(UserWarning, match="mind 0"):
            run_tasks(chores.uneven, 2, range(3), executor)
    assert (warnings.filters, warnings.showwarning) == (before, show)


def test_want_of_memory_is_no_failure_of_a_task(executor):
    with pytest.raises(MemoryError):
        run_tasks(chores.exhaust, None, range(3), executor)


def test_no_tasks_give_no_outcomes(executor):
    assert run_tasks(chores.uneven, 2, [], executor).all() == []


def test_streams_depend_on_the_seed_and_the_task_alone():
    draws = [generator(seed, task).random() for seed, task in [(0, 1), (1, 0), (0, 0), (0, 1)]]
    assert draws[0] == draws[3] and len(set(draws)) == 3


def test_each_thread_records_its_own_warnings_and_others_are_left_alone():
    meeting = threading.Barrier(3)

    def record(name):
        with recorded_warnings() as heard:
            meeting.wait(10)
            warnings.warn(name, sp.InferenceWarning, stacklevel=1)
            meeting.wait(10)
        return heard

    with ThreadPoolExecutor(2) as pool:
        futures = [pool.submit(record, name) for name in "ab"]
        meeting.wait(10)
        with pytest.raises(sp.InferenceWarning):
            warnings.warn("outside", sp.InferenceWarning, stacklevel=1)
        meeting.wait(10)
    assert [f.result() for f in futures] == [[(sp.InferenceWarning, name)] for name in "ab"]


def test_threads_share_the_arrays_but_no_other_state():
    shared, meeting = {"array": np.ones(100), "local": lambda: 1}, threading.Barrier(3)

    def look(own, task):
        meeting.wait(10)
        return own

    with ThreadPoolExecutor(3) as pool:
        copies = run_tasks(look, shared, range(3), pool).all()
    assert len({id(own) for own in [shared, *copies]}) == 4
    assert all(np.shares_memory(own["array"], shared["array"]) for own in copies)


def test_a_process_pool_gets_the_data_once_for_each_worker(tmp_path, monkeypatch):
    (spool := tmp_path / "spool").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(spool))
    shared = chores.Counted(tmp_path)
    with processes(3) as pool:
        assert run_tasks(chores.total, shared, range(60), pool).all() == list(range(10, 70))
    unpacked = shared.processes("unpacked")
    assert len(shared.processes("packed")) == 1
    assert 1 <= len(unpacked) == len(set(unpacked)) <= 3
    assert not list(spool.iterdir())


class Distant(Executor):
    """Workers that take batches in turn, through pickles, and see none of the caller's files."""

    _max_workers = 3

    def __init__(self):
        self.workers, self.sizes = [ThreadPoolExecutor(1) for _ in range(3)], []

    def submit(self, function, *arguments):
        message = pickle.dumps((function, arguments))
        self.sizes.append(len(message))
        function, arguments = pickle.loads(message)
        return self.workers[len(self.sizes) % 3].submit(function, *arguments)


def test_workers_on_other_machines_are_sent_the_data_when_they_ask(monkeypatch):
    monkeypatch.setattr(pools.Ticket, "_read", lambda self: None)
    distant, shared = Distant(), np.ones((201, 1000))
    assert run_tasks(chores.long_product, shared, range(200), distant).all() == [1000.0] * 200
    assert 3 <= sum(size > shared.nbytes for size in distant.sizes) <= 12 < len(distant.sizes)


def test_a_worker_does_not_unpickle_a_file_that_is_not_the_callers(tmp_path):
    (path := tmp_path / "job").write_bytes(pickle.dumps(chores.Counted(tmp_path)))
    assert pools.Ticket("0" * 64, str(path)).job() is None
    assert not list(tmp_path.glob("unpacked*"))


def test_a_broken_pool_is_not_a_failed_task(tmp_path):
    with processes(2) as pool, pytest.raises(BrokenExecutor, match="no fault of the model"):
        run_tasks(chores.die_once, chores.Counted(tmp_path), range(40), pool)


def test_a_pool_that_loses_a_worker_leaves_no_process_to_hang_the_exit(tmp_path, monkeypatch):
    """The pool fails its futures one by one. Here the caller gives up after the first."""
    given_up, fail = threading.Event(), Future.set_exception

    def fail_slowly(future, error):
        fail(future, error)
        if future not in others:
            given_up.wait(30)

    monkeypatch.setattr(Future, "set_exception", fail_slowly)
    before = set(multiprocessing.active_children())
    with processes(2) as pool:
        # With both workers busy, a batch has to queue.
        others = [pool.submit(time.sleep, 30), pool.submit(chores.die)]
        with pytest.raises(BrokenExecutor):
            run_tasks(chores.uneven, 1, range(40), pool)
        given_up.set()
    left = set(multiprocessing.active_children()) - before
    for process in left:
        process.kill()
    assert not left


def test_a_worker_skips_the_batches_of_a_run_that_was_given_up():
    parcel = pools.Parcel(Job(chores.uneven, 2))
    ticket = pickle.loads(pickle.dumps(parcel))
    assert run_batch(ticket, [1])[0].value == 2
    parcel.close()
    assert run_batch(ticket, [1]) is None


def test_unusable_executors_and_work_are_refused():
    for wrong in (4, ThreadPoolExecutor):
        with pytest.raises(sp.ModelError, match="must be a concurrent"):
            run_tasks(chores.uneven, 1, [1], wrong)
    with processes(1) as pool, pytest.raises(sp.ModelError, match="top level of a module"):
        run_tasks(chores.uneven, lambda: 1, [1], pool)
    with pytest.raises(BrokenExecutor, match="shutdown"):
        run_tasks(chores.uneven, 1, [1], pool)


def test_ctrl_c_cancels_what_is_pending():
    class Stalled(Executor):
        _max_workers = 2

        def submit(self, function, *arguments):
            futures.append(Future())
            if len(futures) == 4:
                threading.Timer(0.2, _thread.interrupt_main).start()
            return futures[-1]

    futures = []
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("Ctrl-C reaches the main thread only")
    # A background job starts with SIGINT ignored, and would wait here for ever.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_tasks(chores.uneven, 1, range(1000), Stalled())
    finally:
        signal.signal(signal.SIGINT, before)
    assert [future.cancelled() for future in futures] == [True] * 4


def test_sums_do_not_depend_on_the_threads_of_blas():
    code = (
        "import numpy as np; from spatialpanel.parallel import run_tasks;"
        "x = np.random.default_rng(0).normal(size=(4, 200_000));"
        "print(run_tasks(lambda x, j: float(x[j] @ x[j + 1]), x, range(3)).all())"
    )
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2"}
    shown = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    x = np.random.default_rng(0).normal(size=(4, 200_000))
    assert shown.strip() == str(run_tasks(chores.long_product, x, range(3)).all())


def fit_once(produc, task):
    return sp.fit("gsp ~ emp | fe(state, year)", produc.data, produc.W, error="sar").llf


@pytest.mark.parametrize("stream", ["terminal", "notebook", "log"])
def test_one_bar_shows_where_someone_watches_and_inner_fits_show_none(produc, monkeypatch, stream):
    module = "ipykernel.iostream" if stream == "notebook" else "io"
    facts = {"__module__": module, "isatty": lambda self: stream == "terminal"}
    monkeypatch.setattr(sys, "stderr", type("Stream", (io.StringIO,), facts)())
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr(progress, "PERIOD", 0.0)
    monkeypatch.delenv("SPATIALPANEL_PROGRESS", raising=False)
    run_tasks(fit_once, produc, range(2), label="fits").all()
    shown = sys.stderr.getvalue()
    if stream == "log":
        assert shown == ""
    else:
        assert "fits [##########----------] 1/2" in shown
        assert "likelihood" not in shown and "\n" not in shown
        assert shown.split("\r")[-2].isspace()


def every_job(executor):
    """A table from each kind of work that takes an executor."""
    produc, on = sp.datasets.load("produc"), {"executor": executor}
    data, W, index = produc.data.query("year < 1975"), produc.W, ("state", "year")
    formula, plain = "gsp ~ W(gsp) + unemp | fe(state, year)", "gsp ~ unemp | fe(state, year)"
    res, shuffles = sp.fit(formula, data, W), {"index": index, "permutations": 999, **on}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.SpatialPanelWarning)
        bayes = sp.fit(formula, data, W, method=sp.Bayes(draws=50, burn_in=20, chains=3, **on))
    return {
        "Monte Carlo": sp.monte_carlo(res, draws=6, **on).impacts,
        "bootstrap": sp.bootstrap(res, draws=6, **on).impacts.draws,
        "permutations": sp.explore.moran("unemp", data, W, **shuffles),
        "local permutations": sp.explore.local_moran("unemp", data, W, **shuffles),
        "chains": bayes.tidy(),
        "sweep": sp.sweep_weights(formula, data, {"a": W, "b": W.sparse.T}, **on).params,
        "family": sp.model_family(plain, data, W, models=["SAR", "SEM"], **on).table,
        "probabilities": sp.model_probabilities(plain, data, W, models=["SAR", "SEM"], **on).table,
        "unit roots": sp.diagnostics.unit_roots(
            "unemp", produc.data, index=index, tests="pesaran_cips", lags=0, draws=99, **on
        ),
    }


@pytest.fixture(scope="module")
def alone():
    return every_job(None)


def check_every_job(alone, executor):
    for name, table in every_job(executor).items():
        pd.testing.assert_frame_equal(table, alone[name], check_exact=True, obj=name)


@pytest.mark.parametrize("make", [ThreadPoolExecutor, processes])
def test_every_job_is_the_same_to_the_bit_on_a_pool(alone, make):
    with make(3) as pool:
        check_every_job(alone, pool)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # Without a dashboard the scheduler still serves HTTP, by default on every interface.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=2, scheduler_kwargs=scheduler, **settings
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_dask_cluster_gives_the_same_outcomes_and_survives_a_killed_worker(client, tmp_path):
    check_uneven(client)
    shared, before = chores.Counted(tmp_path), set(client.nthreads())
    found = run_tasks(chores.die_once, shared, range(80), client)
    assert (found.all(), found.failures) == (list(range(10, 90)), {})
    assert len(shared.processes("died")) == len(shared.processes("packed")) == 1
    unpacked = shared.processes("unpacked")
    assert max(map(unpacked.count, unpacked)) <= 2  # once for each thread
    assert not before <= set(client.nthreads())
    plugins = client.cluster.scheduler.worker_plugins
    assert not [name for name in plugins if name.startswith("spatialpanel")]


def test_every_job_is_the_same_to_the_bit_on_a_dask_cluster(alone, client):
    check_every_job(alone, client)


def test_a_study_whose_worker_is_killed_midway_loses_no_draw(client, produc, tmp_path):
    caller, marks = os.getpid(), chores.Counted(tmp_path)

    def pvalue(fit):
        marks.mark("fitted")
        if os.getpid() != caller and len(marks.processes("fitted")) > 8:
            chores.kill_once(tmp_path)
        return fit.pvalues["lambda"]

    res = sp.fit("log(gsp) ~ W(log(gsp)) + unemp | fe(state, year)", produc.data, produc.W)
    settings = {"draws": 24, "impacts": False, "tests": {"local function": pvalue}}
    there, here = (sp.monte_carlo(res, **settings, executor=e) for e in (client, None))
    assert (tmp_path / "killed").exists() and there.failures.empty
    assert here.draws.equals(there.draws) and here.tests.equals(there.tests)
