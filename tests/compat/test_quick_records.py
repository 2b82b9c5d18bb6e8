"""While a `ServerApp` plays, a `RecordDict`'s views behave as Flower's own do."""

import copy
import gc
import pickle
import weakref
from contextlib import nullcontext

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, Context, MetricRecord, RecordDict
from flwr.serverapp import ServerApp

from fedjoule_compat._server_app import StrategyObserver, play_server_app
from fedjoule_compat._server_app.quick_records import quick_records

FRESH = {"array_records": ArrayRecord, "metric_records": MetricRecord}


def mixed_content():
    return RecordDict(
        {
            "z": ArrayRecord([np.ones(2)]),
            "y": MetricRecord({"loss": 1.0}),
            "x": ConfigRecord({"lr": 0.1}),
            "b": MetricRecord({"num-examples": 3}),
            "a": ArrayRecord([np.zeros(3)]),
        }
    )


def what_an_app_sees(name):
    content, other = mixed_content(), mixed_content()
    view, other_view = getattr(content, name), getattr(other, name)
    seen = [type(view), list(view), repr(view), [view[key] is content[key] for key in view]]
    seen += [list(copy.deepcopy(view)), list(pickle.loads(pickle.dumps(view)))]
    view["new"] = FRESH[name]()
    del view[next(iter(view))]
    for key, wrong in (("config", ConfigRecord()), (1, FRESH[name]())):
        with pytest.raises(TypeError) as refusal:
            view[key] = wrong
        seen.append(str(refusal.value))
    return [*seen, *map(list, (view, content, other_view, other, getattr(RecordDict(), name)))]


@pytest.mark.parametrize("name", FRESH)
def test_a_view_reads_writes_and_refuses_as_flowers_does(name):
    flowers = what_an_app_sees(name)
    with quick_records():
        assert what_an_app_sees(name) == flowers


@pytest.mark.parametrize("name", FRESH)
@pytest.mark.parametrize(("reading", "is_freed"), [(quick_records, True), (nullcontext, False)])
def test_a_view_does_not_keep_a_reply_in_memory(name, reading, is_freed):
    gc.disable()
    try:
        with reading():
            reply = weakref.ref(content := mixed_content())
            assert len(getattr(content, name)) == 2
            del content
            assert (reply() is None) == is_freed
    finally:
        gc.enable()


def test_a_playing_app_has_those_views():
    app, flowers, seen = ServerApp(), vars(RecordDict)["array_records"], []

    @app.main()
    def main(grid, context):
        seen.append(vars(RecordDict)["array_records"])

    play_server_app(app, None, {}, StrategyObserver(), Context(1, 1, {}, RecordDict(), {}))
    assert seen[0] is not flowers is vars(RecordDict)["array_records"]


def test_flowers_own_views_are_back_after_an_app_that_raised():
    before = {name: vars(RecordDict)[name] for name in FRESH}
    with pytest.raises(KeyError), quick_records():
        raise KeyError
    assert {name: vars(RecordDict)[name] for name in FRESH} == before
