"""The one protocol for a child process. It needs only the standard library of Python 3.10."""

from fedjoule_compat._child.frames import Channel, Frame, decode_line, encode_line
from fedjoule_compat._child.processes import ChildProcess, Parent
