"""A fork at any moment of a job leaves a child that can work."""

import os

import pytest

from tests.execution.helpers import output_of

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")]

PRELUDE = """
    import multiprocessing, signal, threading
    from concurrent.futures import ProcessPoolExecutor
    forking, reached = multiprocessing.get_context("fork"), threading.Event()

    def pool():  # a child that hangs ends itself
        return ProcessPoolExecutor(1, forking, signal.alarm, (100,))

    def in_child(function):
        child = forking.Process(target=lambda: (signal.alarm(100), function()))
        child.start()
        child.join()
        return child.exitcode

    class Dawdler:  # draws out the import of a module, with its lock held
        def __init__(self, module):
            self.module = module
            sys.addaudithook(self)

        def __call__(self, event, arguments):
            if event == "exec" and self.module in getattr(arguments[0], "co_filename", ""):
                if not reached.is_set():
                    reached.set()
                    time.sleep(0.5)
"""


def test_an_executor_forks_while_the_first_job_imports():
    script = """
    Dawdler("numba")
    local = start()
    assert reached.wait(60)
    with pool() as executor:
        print(contents(start(executor=executor).result()) == contents(local.result()))
    """
    assert output_of(PRELUDE + script) == "True\n"


def test_an_executor_does_not_fork_while_the_caller_imports():
    script = """
    with pool() as executor:
        job = start(executor=executor, unraveling="naive")
        print(len(multiprocessing.active_children()))
        Dawdler("numba")
        import numba
        print(job.result().get_counts().shots())
    """
    assert output_of(PRELUDE + script) == "1\n60\n"


def test_the_user_forks_while_a_job_holds_a_lock_that_we_know_nothing_of():
    script = """
    lock = threading.Lock()

    class Locking(Slow):
        def mixing(self, kraus, rho):
            with lock:
                reached.set()
                return super().mixing(kraus, rho)

    def child():
        assert lock.acquire(blocking=False)
        assert start().result().get_counts().shots() == 60
        try:
            job.result()
        except RuntimeError as error:
            print(error)

    job = start(noisy(depth=2000), shots=2, unraveling=Locking.by(0.02))  # minutes in one batch
    assert reached.wait(60)
    print(in_child(child), job.running(), job.cancel())
    """
    refusal, verdict = output_of(PRELUDE + script).splitlines()
    assert "process that started it" in refusal
    assert verdict == "0 True True"


def test_a_job_that_waits_for_the_forking_thread_only_delays_the_fork():
    script = """
    import warnings
    from qiskit_numu.threads import forks
    forks._PATIENCE_SECONDS, forked = 0.2, threading.Event()

    class Waiting(Slow):
        def mixing(self, kraus, rho):
            reached.set()
            forked.wait()
            return super().mixing(kraus, rho)

    job = start(unraveling=Waiting())
    assert reached.wait(60)
    with warnings.catch_warnings(record=True) as caught:
        print(in_child(int), any("may hang" in str(each.message) for each in caught))
    forked.set()
    print(job.result().get_counts().shots())
    """
    assert output_of(PRELUDE + script) == "0 True\n60\n"
