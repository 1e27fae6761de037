"""Threads change no number, survive a fork, and stop on Ctrl-C."""

import ctypes
import multiprocessing
import os
import signal
import sys
import threading
import time

import numpy as np
import pytest
from scipy import sparse

import spatialpanel as sp
from spatialpanel._core import ordering, recursions, threads
from spatialpanel.linalg import Cholesky, SpatialFilter, analysis, csr


@pytest.fixture
def allow(monkeypatch):
    """``allow(count)`` sets BLAS's threads, as threadpoolctl or a variable would."""
    get, put = threads._blas()
    before = get()
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    put(2)
    if get() != 2:
        pytest.skip("this BLAS's threads cannot be set")
    yield put
    put(before)


def answers(W, method):
    f, B = SpatialFilter(W, method), np.random.default_rng(0).standard_normal((W.shape[0], 3))
    return np.r_[f(0.6), f.derivatives(0.6), f.gram_trace(0.6), f.solve(0.6, B).ravel()]


@pytest.mark.parametrize("method", ["auto", "chebyshev"])
@pytest.mark.parametrize("mutual", [True, False])
def test_the_numbers_are_the_same_on_any_number_of_threads(allow, mutual, method, monkeypatch):
    W = sp.weights.knn(np.random.default_rng(0).random((4000, 3)), 10).sparse
    W = sp.Weights(W + W.T if mutual else W).standardize("row").sparse
    started, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda t: (started.append(t), start(t)))
    allow(1)
    alone = answers(W, method)
    assert not started
    allow(3)
    assert np.array_equal(answers(W, method), alone)
    assert started
    assert not any(thread.is_alive() for thread in started)


def where(_):
    return threading.current_thread() is threading.main_thread(), threads._blas()[0]()


def test_blas_gives_up_its_threads_and_gets_them_back(allow):
    assert threads.each(where, range(4), 4) == [(False, 1)] * 4
    with pytest.raises(ZeroDivisionError):
        threads.each(lambda x: 1 / x, [1, 0, 2], 4)
    assert threads._blas()[0]() == 2


def test_omp_num_threads_is_honoured(allow, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads.each(where, range(4), 4) == [(True, 1)] * 4


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_that_is_forked_during_a_kernel_has_threads_of_its_own(allow):
    def child():
        os._exit(threads.each(where, range(4), 4) != [(False, 1)] * 4)

    threads.each(where, range(4), 4)
    with threads.serial_blas():
        process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
        process.start()
    process.join(60)
    assert process.exitcode == 0


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_can_use_openmp_after_its_parent_has():
    """As CHOLMOD does."""
    try:
        gomp = ctypes.CDLL("libgomp.so.1")
    except OSError:
        pytest.skip("needs GNU OpenMP")

    def work():
        gomp.GOMP_parallel(ctypes.CDLL(None).getpid, None, 2, 0)

    threads.end_openmp_before_forks("libgomp.so.1")
    work()
    process = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    process.start()
    process.join(30)
    process.kill()
    assert process.exitcode == 0


def interrupted(work, inside="spatialpanel._core"):
    """Whether Ctrl-C, pressed once the kernel is running, surfaces inside that kernel."""
    start = time.process_time()

    def press():
        while time.process_time() < start + 0.05:  # by work done, so that load does not matter
            time.sleep(0.002)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    timer = threading.Thread(target=press)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            timer.start()
            work()
            timer.join()
    finally:
        signal.signal(signal.SIGINT, before)
    return any(inside in entry.name for entry in caught.traceback)


@pytest.fixture
def one_huge_front(monkeypatch):
    """A star whose hub goes first: 7 × 10¹⁰ operations in a single dense panel."""
    n = 6000
    star = sparse.csr_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    monkeypatch.setattr(analysis.ordering, "minimum_degree", lambda *_: np.arange(n, dtype="i4"))
    analysed = Cholesky(csr.canonical(star + star.T))
    assert analysed._fronts.size == n * n
    return analysed, np.full(2 * n - 2, 1e-3)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
class TestCtrlC:
    def test_stops_a_dense_front_before_its_end(self, one_huge_front):
        analysed, values = one_huge_front
        assert interrupted(lambda: analysed.logdet(values, unit=True), inside="fronts._eliminate")

    def test_stops_the_other_threads(self, one_huge_front, allow, monkeypatch):
        (analysed, values), finished = one_huge_front, []
        logdet = analysed.logdet
        monkeypatch.setattr(analysed, "logdet", lambda *a, **k: finished.append(logdet(*a, **k)))
        interrupted(lambda: analysed.logdets(lambda _: values, range(4)))
        assert not finished
        assert threads._blas()[0]() == 2

    def test_stops_the_ordering(self):
        links = sparse.csr_array(
            (np.ones(300_000), np.random.default_rng(0).integers(0, 100_000, (2, 300_000)))
        )
        graph = csr.structure(csr.canonical(links + links.T))
        assert interrupted(lambda: ordering.minimum_degree(*graph, np.inf))

    def test_stops_a_series(self):
        arrays = csr.arrays(sp.weights.lattice(100, 100).sparse)
        probes = np.ones((10_000, recursions.BLOCK))
        assert interrupted(lambda: recursions.recur(*arrays, probes, 0, 4, 100_000, True, True))
