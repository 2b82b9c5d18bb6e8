"""Set a device up to run the agent as a service, and undo that."""

from fedjoule_agent._install.changes import Changes, Step
from fedjoule_agent._install.setup import Setup, install_steps, undo_steps
from fedjoule_agent._install.system import System
