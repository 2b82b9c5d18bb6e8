"""The controller, grant scheduler and pacer of real runs, on a virtual clock."""

from fedjoule._simulation.world import conditions
