"""On the path of the app's own Python, this stands for the agent's package of that name.

The agent's site-packages cannot go on that path, since its libraries are built for another Python.
"""

import os
import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec

_spec = PathFinder.find_spec(__name__, [os.environ["FEDJOULE_CORE_FOLDER"]])
assert _spec and _spec.loader
sys.modules[__name__] = module_from_spec(_spec)
_spec.loader.exec_module(sys.modules[__name__])
