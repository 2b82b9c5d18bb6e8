"""The controller, grant scheduler and pacer of real runs, on a virtual clock."""

from fedjoule._simulation.apps import Download, Training, Transfer
from fedjoule._simulation.virtual_run import VirtualRun
from fedjoule._simulation.world import conditions
