import csv
import io

import numpy as np
import pytest

import fedjoule
from support.commands import PAPER_SCENARIO
from support.files import fleet_from, refusal

CLEAN = """\
id,distance,samples,max_frequency,max_power
Zoë,100.5 m,12000,1.8 GHz,23 dBm
007,150 m,1500,2.4 GHz,20.5 dBm
far,1200 m,800,2 GHz,-3 dBm
"""
ROWS = list(csv.reader(io.StringIO(CLEAN)))
BARE = [[cell.split()[0] for cell in row] for row in ROWS[1:]]
# More rows than the reader takes at a time.
MANY = 5000


def table(rows, **options):
    text = io.StringIO()
    csv.writer(text, **options).writerows(rows)
    return text.getvalue()


def with_commas(rows):
    return [[cell.replace(".", ",") for cell in row] for row in rows]


def under(header):
    return header + "\n" + table(BARE)


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": table(ROWS, delimiter="\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": table(ROWS),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line break": CLEAN.rstrip(),
    "semicolons": table(ROWS, delimiter=";"),
    "sep line": "sep=;\n" + table(ROWS, delimiter=";"),
    "bars": table(ROWS, delimiter="|"),
    "decimal commas": table(with_commas(ROWS), delimiter=";"),
    "decimal commas, tabs": table(with_commas(ROWS), delimiter="\t"),
    "decimal commas, quoted": table(with_commas(ROWS)),
    "thousands commas": CLEAN.replace("12000", '"12,000"').replace("1200 m", '"1,200 m"'),
    "thousands points": table(with_commas(ROWS), delimiter=";").replace("1500", "1.500"),
    "all quoted": table(ROWS, quoting=csv.QUOTE_ALL),
    "spaces": CLEAN.replace(",", " , "),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "title": "Fleet; by id, May,,,,\nsamples: 3\n\n" + CLEAN,
    "comment": CLEAN.replace("007", "# upstairs\n007"),
    "repeated header": CLEAN.replace("007", CLEAN.splitlines()[0] + "\n007"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "order": table([row[::-1] for row in ROWS]),
    "unicode minus": CLEAN.replace("-", "−"),
    "decomposed accent": CLEAN.replace("ë", "e\u0308"),
    "other units": CLEAN.replace("1.8 GHz", "1800mhz").replace("1200 m", "1.2 km"),
    "units in brackets": under("ID,distance [m], Samples ,Max Frequency (GHz),Max Power (dBm)"),
    "units as suffixes": under("Device ID,distance_m,SAMPLES,maxFrequency / GHz,max-power in dBm"),
    "wrapped headings": under('id,"distance\n(m)",samples,max_frequency_ghz,"Max\nPower\n(dBm)"'),
    "open quote in title": '"Fleet\n' + CLEAN,
    "row of units": under("id,distance,samples,max_frequency,max_power\n,m,-,[GHz],dBm"),
    "cell over header": CLEAN.replace("distance", "distance (km)"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(tmp_path, form, caplog):
    fleet = fleet_from(tmp_path, FORMS[form])
    assert list(fleet) == list(fleet_from(tmp_path, CLEAN))
    assert fleet.ids == ("Zoë", "007", "far")
    assert fleet.samples.tolist() == [12000, 1500, 800]
    assert fleet.max_frequency_hertz.tolist() == [1.8e9, 2.4e9, 2e9]
    assert fleet.max_power_watts == pytest.approx([0.19952623, 0.11220185, 0.00050118723])
    assert fleet.gain == pytest.approx(1e-3 / np.array([100.5, 150, 1200]) ** 3, rel=1e-12, abs=0)
    assert not caplog.text


def test_an_extra_column_is_ignored_with_a_notice(tmp_path, caplog):
    notes = ["Owner's notes", "a, b", "two\nlines", ""]
    fleet = fleet_from(tmp_path, table([[*r, note] for r, note in zip(ROWS, notes, strict=True)]))
    assert list(fleet) == list(fleet_from(tmp_path, CLEAN))
    assert 'line 1, column "Owner\'s notes": this extra column is ignored' in caplog.text


def test_the_index_column_of_a_dataframe_is_ignored_with_a_notice(tmp_path, caplog):
    fleet = fleet_from(tmp_path, table([[row or "", *cells] for row, cells in enumerate(ROWS)]))
    assert list(fleet) == list(fleet_from(tmp_path, CLEAN))
    assert "line 1, column 1: this column has no heading, and is ignored" in caplog.text


def test_an_open_quote_in_the_header_swallows_no_row(tmp_path):
    assert fleet_from(tmp_path, 'id,distance,"note\na,9,x\nb,8,"y"\nc,7,z\n').ids == ("a", "b", "c")


def test_a_commented_row_is_a_device_with_a_notice(tmp_path, caplog):
    assert fleet_from(tmp_path, CLEAN.replace("007", "#7")).ids[1] == "#7"
    assert "line 3: '#7' is read as a device" in caplog.text


def test_an_empty_cell_takes_the_default(tmp_path):
    fleet = fleet_from(tmp_path, "id,distance,gain,samples\na,100,,5\nb,,-80 dB,\n")
    assert fleet.samples.tolist() == [5, 1000]
    assert fleet.gain == pytest.approx([1e-9, 1e-8], rel=1e-12, abs=0)


def test_a_cell_holds_a_table_of_operating_points(tmp_path):
    points = "1.5 GHz / 4.9 W / 5200 | 2.4 GHz / 7.4 W / 6800"
    text = f"id,distance,idle_power,operating_points\npi,9,2.7,{points}\ncubic,9,,\n"
    board, cubic = fleet_from(tmp_path, text)
    assert board.operating_points == ((1.5e9, 4.9, 5200), (2.4e9, 7.4, 6800))
    assert (cubic.operating_points, cubic.capacitance) == ((), 3e-31)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("id,gain\na,-90\n", "line 2, gain: -90 without a unit is ambiguous"),
        ("id,gain\na,-90 dB\nb,\n", "line 3, gain: missing"),
        ("id,distance,max_frequency\na,9,2\n", "line 2, max_frequency: 2 without a unit"),
        ("id,distance,Max Power (MW)\na,9,2\n", "line 1, column 'Max Power (MW)': the unit MW"),
        ("id,distance,update_size_mb\na,9,99\n", "line 1, column 'update_size_mb': the unit mb"),
        ("id,distance (m)\n,km\na,9\n", "line 2, distance: the header gives another unit"),
        ("id,distance,gain\na,9,\nb,9,-90 dB\n", "line 3, gain: both a distance and a gain"),
        ("id,distance\né,9\n\ne\u0301 ,8\n", "line 4, id: duplicate id 'é', first used at line 2"),
        ("id,distance\na,9\n,8\nb,7\n", "line 3, id: missing"),
        ("id,distance,sampels\na,9,5\n", "line 1, column 'sampels': unknown column. Did you mean"),
        ("id,distance,Distance (km)\na,9,5\n", "line 1, column 'Distance (km)': duplicate column"),
        ("id\tdistance\na\t1,500\n", "line 2, distance: 1,500 is ambiguous"),
        ("id;distance;samples\na;9;1,500\n", "line 2, samples: 1,500 is ambiguous"),
        ("id,distance,Max Freq (GHz)\na,9,1\n", "line 1, column 'Max Freq (GHz)': unknown column"),
        ("id;distance\na;1.500\n", "line 2, distance: 1.500 is ambiguous"),
        ("id,distance,samples\na,9,1.500\n", "line 2, samples: 1.500 is ambiguous"),
        ("id;distance\na;1.5\nb;1,5\nc;1,500\n", "line 4, distance: 1,500 is ambiguous"),
        ("id,distance\na,1,5\n", "line 2: the header has 2 cells, but 'a,1,5' has 3"),
        ("id,distance,samples\na,15\n", "line 2: the header has 3 cells"),
        ('id,distance,note\na,9,"open\nb,8,x\n', "line 2: a quote runs on"),
        ('id,distance,note\na,9,"two\nlines"\nb,n/a,\n', "line 4, distance: 'n/a' is not a number"),
        ("id,distance\na,9\nb,8\nTotal,17\n", "line 4, id: 'Total' looks like a summary row"),
        ("distance,samples\n9,5\n", "line 1: the header has no column id"),
        ("id,distance\n", "there are no devices below the header"),
        ("a,9\nb,8\n", "no header row found"),
        ("", "no header row found"),
    ],
)
def test_a_fault_names_the_line_and_the_cause(tmp_path, content, expected):
    assert f"fleet.csv: {expected}" in refusal(fleet_from, tmp_path, content)


@pytest.mark.parametrize("delimiter", "\t;")
def test_the_last_row_can_settle_the_decimal_mark_of_the_first(tmp_path, delimiter):
    rows = [["id", "distance"], *([f"d{row}", "1.500"] for row in range(MANY))]
    for last, metres in (("2,5", 1500), ("2.5", 1.5)):
        fleet = fleet_from(tmp_path, table([*rows, ["last", last]], delimiter=delimiter))
        assert fleet.distance_meters.tolist() == [metres] * MANY + [2.5]


@pytest.mark.parametrize(
    ("content", "column", "expected"),
    [
        ("id;distance\na;123,456\nb;80\n", "distance_meters", [123.456, 80]),
        ("id\tgain (dB)\tdistance\na\t-90,000\t\nb\t\t1,000\n", "gain", [1e-9, 1e-3]),
        ("id;gain (dB)\na;−100.000\n", "gain", [1e-10]),
    ],
)
def test_three_decimals_are_read_where_they_cannot_be_thousands(
    tmp_path, content, column, expected
):
    assert getattr(fleet_from(tmp_path, content), column) == pytest.approx(expected, abs=0)


@pytest.mark.parametrize("content", ["id,distance\na,1,5\n", "id,gain (dBm)\na,-90\nb,-80\n"])
def test_a_fault_brings_no_echoes(tmp_path, content):
    assert "\n" not in refusal(fleet_from, tmp_path, content)


def test_faults_far_down_a_file_keep_their_lines(tmp_path):
    rows = "".join(f"d{row},{row + 1}\n" for row in range(MANY))
    message = refusal(fleet_from, tmp_path, f"Title\n\nid,distance\n{rows}\nd1,5\nz,far\n")
    first, second = message.splitlines()[1:]
    assert f"line {MANY + 5}, id: duplicate id 'd1', first used at line 5" in first
    assert f"line {MANY + 6}, distance" in second


def test_a_flood_of_faults_is_cut_short(tmp_path):
    rows = "".join(f"d{row},-90\n" for row in range(4 * MANY))
    lines = refusal(fleet_from, tmp_path, f"id,gain\n{rows}").splitlines()
    assert len(lines) == 103
    assert lines[-2].endswith("more.") and lines[-1].endswith("The rest was not read.")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id;distance;samples;update_size\na;100;1.000;4.9 Mbit\n", "1.000 is ambiguous"),
        ('id,distance,samples\na,"100,5","1,000"\n', "1,000 is ambiguous"),
        ("id,distance,samples,notes\na,100,5,900,\n", "such as a decimal comma"),
        ("id,distance,samples,max_power\na,90,800,\nb,100,5,900,\n", "such as a decimal comma"),
    ],
)
def test_a_mark_that_could_shift_or_shrink_a_number_is_refused(tmp_path, text, cause):
    assert cause in refusal(fleet_from, tmp_path, text)


def test_data_under_no_heading_gets_a_notice(tmp_path, caplog):
    assert fleet_from(tmp_path, ",id,distance,\n0,a,100,\n").ids == ("a",)
    assert "column 1: this column has no heading" in caplog.text
    assert "column 4" not in caplog.text


@pytest.mark.parametrize(("gap", "ending"), [("", "\n"), (" ", "\r\n"), ("  ", "\r")])
def test_a_long_plain_file_reads_as_it_does_with_quotes(tmp_path, gap, ending):
    """A file without quotes is split in another way, and many numerals are read in another."""
    distances = np.random.default_rng(0).uniform(1, 1000, 9000).tolist()
    rows = [f"d{row},{gap}{metres!r}" for row, metres in enumerate(distances)]
    rows[5000:5000] = ["", "# a comment"]
    for heading in ("id", '"id"'):
        path = tmp_path / "fleet.csv"
        path.write_bytes(ending.join([f"{heading},distance", *rows]).encode())
        devices = fedjoule.load_scenario(PAPER_SCENARIO, devices=path).devices
        same = fedjoule.load_scenario(PAPER_SCENARIO).replace(id=devices.ids, distance=distances)
        assert devices.ids[-1] == "d8999" and np.array_equal(devices.gain, same.devices.gain)
        path.write_bytes(ending.join([f"{heading},distance", *rows, "last,1.2.3"]).encode())
        with pytest.raises(fedjoule.InputError, match="line 9004, distance"):
            fedjoule.load_scenario(PAPER_SCENARIO, devices=path)
