"""Tasks on the cores: their order, their errors, and the threads that they leave behind."""

import multiprocessing
import threading
from functools import partial

import pytest

from torchmgm.solver import threads


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threads._local, "cores", 2)


def own_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("torchmgm")]


def workers_of_two_tasks(apart):
    meeting = threading.Barrier(2, timeout=20)

    def task():
        meeting.wait()
        return threading.current_thread()

    return set(threads.run_all([task, task], apart))


@pytest.mark.parametrize("apart", [False, True])
def test_results_come_in_order_even_from_nested_tasks(apart):
    def row(first):
        return threads.run_all([partial(int, first + place) for place in range(3)])

    found = threads.run_all([partial(row, 3 * place) for place in range(20)], apart)
    assert sum(found, []) == list(range(60)) and not own_threads()


def test_the_caller_works_too_unless_it_must_stay_free():
    assert threading.main_thread() in workers_of_two_tasks(apart=False)
    assert threading.main_thread() not in workers_of_two_tasks(apart=True)


def test_kept_threads_serve_many_calls_and_then_end():
    with threads.kept_threads():
        seen = set().union(*(workers_of_two_tasks(apart=True) for _ in range(50)))
    assert len(seen) < 20 and not own_threads()


@pytest.mark.parametrize("apart", [False, True])
def test_an_error_ends_the_tasks_that_wait(apart):
    failed, done = threading.Event(), []

    def fail():
        failed.set()
        raise KeyError("first")

    def other():
        failed.wait(20)
        done.append(threading.Event().wait(0.01))

    with pytest.raises(KeyError, match="first"):
        threads.run_all([fail, *[other] * 500], apart)
    assert len(done) < 250 and threads.cores() == 2 and not own_threads()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_starts_threads_of_its_own():
    with threads.kept_threads():
        workers_of_two_tasks(apart=True)
        child = multiprocessing.get_context("fork").Process(
            target=workers_of_two_tasks, args=(True,), daemon=True
        )
        child.start()
        child.join(30)
    assert child.exitcode == 0
