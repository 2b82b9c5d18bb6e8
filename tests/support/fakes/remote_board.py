"""A board that a test reaches with `ssh`: namespaces of this machine, with a fake /sys.

Whatever is installed there goes to an overlay, and every process there ends with the board.
"""

import subprocess
from contextlib import contextmanager

from support.fakes.hardware import put

_BOOT = """
for folder in etc opt run usr/local var; do
    mkdir -p "upper/$folder" "work/$folder"
    layers="lowerdir=/$folder,upperdir=upper/$folder,workdir=work/$folder"
    mount -t overlay board -o "$layers" "/$folder"
done
mount --bind sys /sys
{ cat /etc/hosts; echo "127.0.0.1 lab"; } >hosts
mount --bind hosts /etc/hosts
mkdir -p /run/systemd/system
cp -p bin/* /usr/local/bin
echo up
exec sleep 3600
"""
_SYSTEMCTL = r"""#!/usr/bin/python3
import re, shlex, subprocess, sys
if sys.argv[1] == "restart":
    unit = open("/etc/systemd/system/" + sys.argv[2]).read().replace("\\\n", " ")
    log = open("/var/log/service.log", "a")
    command = shlex.split(re.search("^ExecStart=(.*)", unit, re.M)[1])
    options = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log, "cwd": "/"}
    subprocess.Popen(command, start_new_session=True, **options)
"""
_PROGRAMS = {
    "sudo": '#!/bin/sh\nexec "$@"',
    # It fails for a package that Debian does not have.
    "apt": '#!/bin/sh\nexec apt-get --simulate --quiet=2 "$@"',
    "systemctl": _SYSTEMCTL,
}
_SSH = """#!/bin/sh
board="{folder}/$1"
shift
ns=/proc/$(cat "$board/pid")/ns
exec nsenter --mount="$ns/mnt" --pid="$ns/pid_for_children" \\
    env -u VIRTUAL_ENV -u XDG_STATE_HOME -u FLWR_HOME --chdir="$board/home" \\
    PATH=/usr/local/bin:/usr/sbin:/usr/bin bash -euc "$*"
"""
_SCP = '#!/bin/sh\nexec cp "$1" "$2" "{folder}/${{3%%:*}}/home/${{3#*:}}"'


def write_ssh(folder):
    """`ssh` and `scp` for the boards in `folder`. The result goes on the PATH."""
    return _write_programs(
        folder / "bin", ssh=_SSH.format(folder=folder), scp=_SCP.format(folder=folder)
    )


@contextmanager
def booted(board):
    _write_programs(board.bin, **_PROGRAMS)
    put(board.root / "home")
    command = ["unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    with subprocess.Popen(
        [*command, "sh", "-ec", _BOOT], cwd=board.root, stdout=subprocess.PIPE
    ) as process:
        try:
            assert process.stdout.readline() == b"up\n"
            put(board.root, pid=process.pid)
            yield
        finally:
            process.kill()


def service_log(board):
    log = board.root / "upper/var/log/service.log"
    return log.read_text() if log.exists() else ""


def _write_programs(folder, **programs):
    put(folder, **programs)
    for name in programs:
        (folder / name).chmod(0o755)
    return folder
