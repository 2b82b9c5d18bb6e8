import numpy as np
import pytest

import fedjoule
from fedjoule._files.trace import load_trace
from support.files import SCENARIO, TRACE, edited, refusal, saved

PAPER = fedjoule.load_scenario(SCENARIO)
HEADER, *ROWS = TRACE.read_text("utf-8").splitlines(keepends=True)


@pytest.fixture
def load(tmp_path):
    return lambda content, **options: load_trace(
        saved(tmp_path / "trace.csv", content), PAPER, **options
    )


def test_the_sample_reads_by_round_and_device():
    trace = load_trace(TRACE, PAPER)
    assert trace.gain.shape == trace.slowdown.shape == (20, 3)
    assert 10 * np.log10(trace.gain[1]) == pytest.approx([-92.2, -94.8, -95.4])
    assert trace.slowdown[1].tolist() == [0.98, 1.06, 0.96]


def test_a_spreadsheets_trace_reads_as_the_clean_one(load):
    rows = "\r\n".join(ROWS[::-1]).replace(",", ";").replace(".", ",").replace(" dB", "")
    text = f"Measured in May;;;\nRound;Device;Gain (dB);Slowdown\n{rows.replace('-', '−')}"
    trace, clean = load(text.encode("utf-16")), load_trace(TRACE, PAPER)
    assert np.array_equal(trace.gain, clean.gain)
    assert np.array_equal(trace.slowdown, clean.slowdown)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (ROWS[4], "", "line 6 (after line 5): a gap: round 2 of device 'middle' is missing"),
        (ROWS[0], "", "line 2: a gap: round 1 of device 'near' is missing"),
        ("".join(ROWS[-3:]), "", "after line 58: a gap: round 20 of device 'near' to round 20"),
        ("2,middle", "2,midle", "line 6, id: unknown device 'midle'. Did you mean 'middle'?"),
        (ROWS[4], ROWS[4] * 2, "line 7: duplicate row for round 2 of device 'middle', also on"),
        ("1,near", "0,near", "line 2, round: must be at least 1"),
        ("1,near", "1.5,near", "line 2, round: must be a whole number"),
        ("-88.1 dB", "-88.1", "line 2, gain: -88.1 without a unit is ambiguous"),
        ("1.03", "", "line 2, slowdown: missing"),
        ("1.03", "0", "line 2, slowdown: must be above zero"),
        ("gain", "other", "line 1: the header has no column gain"),
    ],
)
def test_a_fault_names_the_line(load, old, new, expected):
    assert f"trace.csv: {expected}" in refusal(load, edited(TRACE, (old, new)))


def test_later_rounds_are_ignored_with_a_notice(caplog):
    assert load_trace(TRACE, PAPER.replace(rounds=2)).gain.shape == (2, 3)
    assert "line 8: rounds after 2 are ignored" in caplog.text


def test_only_the_wanted_devices_need_every_round(load):
    trace = load(edited(TRACE, (ROWS[4], "")), ids=["far", "near"])
    assert np.array_equal(trace.gain, load_trace(TRACE, PAPER).gain[:, [2, 0]])
    assert "no device 'other'" in refusal(load_trace, TRACE, PAPER, ids=["other"])
