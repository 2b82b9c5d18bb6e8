"""Finding policies: by name in installed packages, and in local files."""

import json
import os
import subprocess
import sys
import textwrap

import pytest

import fedjoule
from fedjoule import InputError, Plan, Policy, PolicyError
from support.planning.scenarios import paper_scenario

FLAT_OUT = '''
from fedjoule import Plan, Policy

class FlatOut(Policy):
    """Go as fast as possible.

    More words.
    """

    def plan(self, scenario):
        return Plan.build(scenario)
'''
FLAT_OUT_JOULES = pytest.approx(0.786635, abs=1e-6)

# Package name: its entry points, and the source of its one module.
PACKAGES = {
    "sound": ("flat-out = sound:FlatOut\ntwin = sound:FlatOut", FLAT_OUT),
    "rival": ("twin = rival:FlatOut", FLAT_OUT),
    "needy": ("needy-policy = needy:FlatOut", "import a_library_that_is_absent"),
    "quitter": ("quitter-policy = quitter:FlatOut", "raise SystemExit(0)"),
    "typo": ("typo-policy = typo:FlatOut", "def broken(:"),
    "renamed": ("renamed-policy = renamed:Gone", FLAT_OUT),
    "plain": ("plain-policy = plain:plan", "def plan(scenario): ..."),
    "damaged": ("a line with no equals sign", ""),
}

SURVEY = """
import json, fedjoule
from fedjoule._extensions.discovery import describe_policies
from support.planning.scenarios import paper_scenario

rows = {row["name"]: row for row in describe_policies()}
for name, row in rows.items():
    try:
        row["outcome"] = fedjoule.plan(paper_scenario(), name).energy_joules
    except fedjoule.PolicyError as error:
        row["outcome"] = str(error)
print(json.dumps(rows))
"""


def run_python(source, *folders):
    path = os.pathsep.join([*map(str, folders), *sys.path])
    return subprocess.run(
        [sys.executable, "-c", source],
        env={**os.environ, "PYTHONPATH": path},
        capture_output=True,
        text=True,
        check=True,
    )


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """Every policy, listed and tried in a process that has `PACKAGES` installed."""
    site = tmp_path_factory.mktemp("site")
    for name, (entries, source) in PACKAGES.items():
        (site / f"{name}.py").write_text(source)
        info = site / f"{name}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[fedjoule.policies]\n{entries}\n")
    done = run_python(SURVEY, site)
    return json.loads(done.stdout), done.stderr


def test_an_installed_policy_is_listed_and_plans(survey):
    assert survey[0]["flat-out"] == {
        "name": "flat-out",
        "access": None,
        "summary": "Go as fast as possible.",
        "package": "sound",
        "error": None,
        "outcome": FLAT_OUT_JOULES,
    }


@pytest.mark.parametrize(
    ("package", "cause"),
    [
        ("needy", "a_library_that_is_absent' (needy.py, line 1)"),
        ("quitter", "SystemExit"),
        ("typo", "SyntaxError"),
        ("renamed", "Gone"),
        ("plain", "not a subclass of fedjoule.Policy"),
    ],
)
def test_a_broken_package_is_named_with_its_cause(survey, package, cause):
    row = survey[0][f"{package}-policy"]
    assert f"of the package {package} is broken" in row["error"]
    assert cause in row["error"]
    assert row["outcome"] == row["error"]


def test_broken_packages_leave_the_built_in_policies_working(survey):
    ours = [row for row in survey[0].values() if row["package"] == "fedjoule"]
    assert len(ours) == 13
    assert all(row["summary"] and row["access"] and row["outcome"] > 0 for row in ours)


def test_damaged_metadata_is_named(survey):
    assert "the package damaged are damaged" in survey[1]


def test_two_plugins_with_one_name_are_both_reported(survey):
    row = survey[0]["twin"]
    assert "sound (sound:FlatOut)" in row["error"]
    assert "rival (rival:FlatOut)" in row["error"]
    assert row["outcome"] == row["error"]


def test_the_exact_planners_load_neither_scipy_nor_cvxpy():
    source = """
        import sys, fedjoule
        from support.planning.scenarios import paper_scenario
        for policy in "joint-tdma", "joint-noma":
            fedjoule.plan(paper_scenario(), policy).to_dict()
        print(sorted({"scipy", "cvxpy", "flwr"} & set(sys.modules)))
    """
    assert run_python(textwrap.dedent(source)).stdout.strip() == "[]"


def test_an_unknown_policy_lists_the_known_ones():
    with pytest.raises(InputError, match="did you mean 'joint-noma'") as caught:
        fedjoule.plan(paper_scenario(), "Joint_NOMA")
    for name in ("comm-only-tdma", "min-delay-noma", "pipelined-tdma", "fedl", "governor"):
        assert name in str(caught.value)


@pytest.mark.parametrize("reference", [None, 3, dict, print])
def test_what_is_no_policy_is_refused(reference):
    with pytest.raises(InputError, match="is not a policy"):
        fedjoule.plan(paper_scenario(), reference)


def test_a_class_in_a_file_plans_and_an_edit_is_seen(tmp_path):
    path = tmp_path / "my policy.py"
    path.write_text(FLAT_OUT)
    plan = fedjoule.plan(paper_scenario(), f"{path}:FlatOut")
    assert (plan.policy, plan.energy_joules) == ("FlatOut", FLAT_OUT_JOULES)
    path.write_text(FLAT_OUT.replace("build(scenario", "build(scenario, frequency_hertz=1.9e9"))
    assert fedjoule.plan(paper_scenario(), f"{path}:FlatOut").frequency_hertz[0, 0] == 1.9e9


def test_a_policy_file_may_import_the_file_beside_it(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "beside_my_policy.py").write_text(FLAT_OUT)
    (tmp_path / "mine.py").write_text("from beside_my_policy import *\nclass Mine(FlatOut): ...")
    plan = fedjoule.plan(paper_scenario(), f"{tmp_path}/mine.py:Mine")
    assert plan.energy_joules == FLAT_OUT_JOULES


@pytest.mark.parametrize(
    ("source", "suffix", "message"),
    [
        (None, ":FlatOut", "cannot load the policy file .*No such file"),
        ("x = 1\n1 / 0", ":FlatOut", r"ZeroDivisionError.*\(mine.py, line 2\)"),
        ("x = 1", ":FlatOut", "defines no subclass"),
        (FLAT_OUT, ":Flat", "no policy class 'Flat'; write .*mine.py:FlatOut"),
        (FLAT_OUT, "", "needs the name of a class; write .*mine.py:FlatOut"),
    ],
)
def test_a_bad_policy_file_is_explained(tmp_path, source, suffix, message):
    if source:
        (tmp_path / "mine.py").write_text(source)
    with pytest.raises(InputError, match=message):
        fedjoule.plan(paper_scenario(), f"{tmp_path}/mine.py{suffix}")


class Steady(Policy):
    """Hold one clock."""

    def __init__(self, hertz):
        self.hertz = float(hertz)

    def plan(self, scenario):
        return Plan.build(scenario, frequency_hertz=self.hertz)


def with_options(**tables):
    return paper_scenario().replace(policies=tables)


def test_options_reach_only_their_own_policy():
    scenario = with_options(Steady={"hertz": 1.9e9}, fedl={"time_price": 1})
    assert fedjoule.plan(scenario, Steady).frequency_hertz[0, 0] == 1.9e9
    assert fedjoule.plan(scenario, Steady(1.8e9)).frequency_hertz[0, 0] == 1.8e9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"herz": 1}, r"no option 'herz' \(did you mean 'hertz'\?\); its options are: hertz"),
        ({}, r"missing.*'hertz'; set it under \[policies.Steady\]"),
        ({"hertz": "fast"}, "bad option for policy 'Steady'"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        fedjoule.plan(with_options(Steady=options), Steady)


def test_a_misspelt_table_of_options_is_pointed_out(caplog):
    fedjoule.plan(with_options(feddl={"time_price": 1}, elsewhere={"a": 1}), "fedl")
    assert len(caplog.messages) == 1
    assert "[policies.feddl]" in caplog.text and "[policies.fedl]" in caplog.text


def test_the_choice_of_solver():
    scenario = with_options(**{"joint-tdma": {"solver": "guess"}})
    with pytest.raises(InputError, match="'guess'; choose from: fast, conic, ellipsoid"):
        fedjoule.plan(scenario)
    assert fedjoule.plan(scenario, solver="fast").policy == "joint-tdma"
    assert fedjoule.plan(scenario, "governor", solver="fast").policy == "governor"
    with pytest.raises(InputError, match="no option 'solver'; it takes none"):
        fedjoule.plan(scenario, "governor", solver="conic")


def test_a_class_without_a_plan_method_is_explained():
    class Empty(Policy):
        """Does nothing."""

    with pytest.raises(PolicyError, match=r"'Empty' does not define plan\(self, scenario\)"):
        fedjoule.plan(paper_scenario(), Empty)
