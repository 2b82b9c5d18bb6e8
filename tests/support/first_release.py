"""The first release, installed from git history beside today's libraries."""

import hashlib
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

from support.programs import REPOSITORY, require_program, unavailable

COMMIT = "b53bcfc6e263c671e68c0847f4daa586916a98a2"


def install_first_release(cache):
    """Return the folder of its commands. The environment is made once, under `cache`."""
    libraries = "\n".join(path for path in sys.path if path.endswith("-packages"))
    key = hashlib.sha256(f"{COMMIT} {sys.version} {libraries} {cache}".encode()).hexdigest()
    home = cache / key[:12]
    if (home / "installed").exists():
        return home / "bin"
    command = [require_program("git"), "-C", REPOSITORY, "archive", COMMIT]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        unavailable(
            f"needs commit {COMMIT[:7]} from git history; in a shallow clone, run "
            f"`git fetch --unshallow`. git said: {archive.stderr.decode().strip()}"
        )
    venv.create(home, clear=True, symlinks=True)
    # Python reads no .pth file in a folder that is added like this, so today's source stays out.
    packages = sysconfig.get_path("purelib", "venv", {"base": home})
    Path(packages, "libraries.pth").write_text(libraries + "\n")
    with tempfile.TemporaryDirectory() as source:
        subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
        pip = [home / "bin/python", "-m", "pip", "install", "--quiet", "--no-index", "--no-deps"]
        subprocess.run([*pip, "--no-build-isolation", "--ignore-installed", source], check=True)
    (home / "installed").touch()
    return home / "bin"
