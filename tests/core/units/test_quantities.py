import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedjoule._units.quantities import WRITTEN_UNITS, format_quantity, parse_quantity
from support.files import refusal, scenario_with

SPELLINGS = [
    ("frequency", 2e9, ["2GHz", "2 ghz", "2000 MHz", "2000mhz", "2,0 GHz", "2e9", "２ GHz", 2e9]),
    ("frequency", 2e9, ["2\u00a0GHz", " 2 gigahertz ", "2,000,000 kHz", "2 000 MHz", "2E+09 Hz"]),
    ("power", 0.2, ["200 mW", "0.2W", "200 milliwatts", "200000 µW", "0,2 W"]),
    ("power", 0.19952623149688797, ["23 dBm", "23dbm", "+23 dBm", "-7 dBW"]),
    ("power", 1e-13, ["-100 dBm", "−100 dBm", "–100 dBm", "- 100 dBm", "0.1 pW"]),
    ("size", 4.9e6, ["4.9 Mbit", "4.9 Mb", "4.9 mbit", "612.5 kB", "612.5 KB", "0.6125 MB"]),
    ("size", 8 * 2**20, ["1 MiB", "1024 KiB", "8 Mibit", "8 Mib"]),
    ("rate", 54e6, ["54 Mbit/s", "54 Mbps", "54 mbps", "6.75 MB/s"]),
    ("time", 90, ["90 s", "1.5 min", "1m30s", "1 min 30 s", "90000 ms", "90", 90]),
    ("time", 5400, ["1h30m", "1h 30min", "1.5 hours", "1,5 h"]),
    ("energy", 18000, ["5 Wh", "5000 mWh", "18 kJ"]),
    ("gain", 1e-9, ["-90 dB", "−90dB", "-90 db", "1e-9", 1e-9]),
    ("distance", 152.4, ["152.4 m", "0.1524 km", "500 ft"]),
    ("flops", 6e6, ["6 MFLOP", "6 mflops", "0.006 GFLOPs"]),
    ("fraction", 0.25, ["25%", "25 %", "0,25"]),
    ("number", 1234567.5, ["1,234,567.5", "1.234.567,5", "1 234 567,5", "1'234'567.5"]),
]


@pytest.mark.parametrize(("kind", "expected", "spellings"), SPELLINGS)
def test_spellings_of_one_value_agree(kind, expected, spellings):
    for spelling in spellings:
        assert parse_quantity(spelling, kind) == pytest.approx(expected, rel=1e-15, abs=0), spelling


def test_a_prefix_adds_no_rounding():
    assert (
        parse_quantity("1100 MHz", "frequency") == parse_quantity("1.1 GHz", "frequency") == 1.1e9
    )


@pytest.mark.parametrize(
    ("section", "key", "value", "cause"),
    [
        ("defaults", "max_power", "200 MW", "MW is megawatts"),
        ("defaults", "max_power", "200 mw", "mW (milliwatts) or MW (megawatts)"),
        ("defaults", "max_power", "200 \N{GREEK CAPITAL LETTER MU}W", "not a unit of power"),
        ("defaults", "max_power", "23 dB", "Write dBm or dBW"),
        ("defaults", "max_power", 23, "it would be 23 W"),
        ("defaults", "max_power", "2 GHz", "not a unit of power. Use W, mW or dBm"),
        ("defaults", "max_power", "0 W", "must be above zero"),
        ("defaults", "max_frequency", 2, "it would be 2 Hz"),
        ("defaults", "max_frequency", "2000", "it would be 2000 Hz"),
        ("defaults", "max_frequency", "2000 mHz", "millihertz"),
        ("defaults", "max_frequency", "1,500 GHz", "decimals or thousands"),
        ("defaults", "energy_budget", "3000 mAh", "a charge"),
        ("defaults", "amplifier_efficiency", 25, "at most 1"),
        ("defaults", "samples", "10⁶", "not a unit"),
        ("defaults", "samples", True, "not true or false"),
        ("defaults", "samples", float("nan"), "must be a number"),
        ("defaults", "samples", float("inf"), "must be at most"),
        ("defaults", "gain", -90, 'write "-90 dB"'),
        ("defaults", "gain", "−90", 'write "-90 dB"'),
        ("defaults", "gain", "90 dB", "at most 20 dB"),
        ("channel", "noise", -100, "Add the unit"),
        ("training", "update_size", "4.9 mb", "b is bits and B is bytes"),
        ("training", "update_size", "1 mib", "b is bits and B is bytes"),
        ("training", "update_size", 4.9, "without a unit is ambiguous"),
        ("training", "deadline", "30m1h", "not a clear time"),
        ("training", "deadline", "1h30", "not a clear time"),
        ("training", "deadline", "-5 s", "above zero"),
        ("training", "rounds", 2.5, "a whole number"),
        ("training", "objective", "totl", 'Did you mean "total"?'),
    ],
)
def test_a_doubtful_value_is_refused_with_its_key_and_cause(section, key, value, cause):
    message = refusal(scenario_with, section, key, value)
    assert f"sample: {section}.{key}: " in message
    assert cause in message


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.sampled_from(list(WRITTEN_UNITS)), st.floats(1e-30, 1e20))
def test_what_is_written_reads_back(kind, value):
    read = parse_quantity(format_quantity(value, kind, 12), kind)
    assert read == pytest.approx(value, rel=1e-9, abs=0)
