import time
from types import SimpleNamespace

import pytest

import fedjoule
from fedjoule._progress import listening_to_progress
from fedjoule._work import StepCounter, counting_steps


def epochs(count, loader, counter):
    with counting_steps(counter):
        return [len(list(iter(fedjoule.batches(loader)))) for _ in range(count)]


def test_without_an_agent_it_is_the_loader():
    class Loader(list):
        dataset = "digits"

    kept = fedjoule.batches(Loader("abc"))
    assert [*kept, *kept] == [*"abcabc"] and (len(kept), kept.dataset) == (3, "digits")
    assert list(fedjoule.batches(n for n in range(3))) == [0, 1, 2]
    assert kept[1] == "b" and next(endless := fedjoule.batches(iter(int, 1))) == 0 and endless


@pytest.mark.parametrize(
    ("most_steps", "passes"),
    [(None, [10, 10, 10]), (3, [10, 10, 10]), (2.4, [10, 10, 4]), (0.001, [1, 1, 1])],
)
def test_a_pass_ends_with_the_work_but_never_before_its_first_batch(most_steps, passes):
    counter = StepCounter(3, most_steps, None)
    assert epochs(3, range(10), counter) == passes
    assert (counter.steps_done, counter.batches_per_step) == pytest.approx((sum(passes) / 10, 10))


def test_it_stops_at_the_batch_that_ends_nearest_to_its_time(monkeypatch):
    clock = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(time, "monotonic", lambda: clock.seconds)
    with counting_steps(counter := StepCounter(1, None, 4.4)):
        for _ in fedjoule.batches(range(10)):
            clock.seconds += 1
    assert counter.steps_done == pytest.approx(0.4)


def test_a_loader_without_a_length_stays_whole_and_an_empty_one_is_no_error():
    counter = StepCounter(0.5, 0.5, None)
    assert epochs(1, iter(range(7)), counter) == [7]
    assert (counter.steps_done, counter.batches_per_step) == (1, 1)
    assert epochs(2, [], StepCounter(2, 2, None)) == [0, 0]


def test_it_reports_progress_over_all_the_steps():
    heard = []
    with listening_to_progress(heard.append):
        epochs(2, range(2), StepCounter(2, None, None))
    assert heard == [0.25, 0.5, 0.75]
