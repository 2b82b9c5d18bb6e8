import subprocess
import sys

from support.programs import REPOSITORY


def test_committed_stubs_are_current(tmp_path):
    subprocess.run([sys.executable, REPOSITORY / "proto/generate.py", tmp_path], check=True)
    fresh = {path.name: path.read_text() for path in tmp_path.rglob("*_pb2*")}
    committed = (REPOSITORY / "proto/fedjoule_proto/v1").glob("*_pb2*.py*")
    assert len(fresh) >= 6
    assert {path.name: path.read_text() for path in committed} == fresh, "run `make proto`"
