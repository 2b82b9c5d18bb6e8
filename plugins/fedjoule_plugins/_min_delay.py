"""A baseline that finishes as soon as it can, whatever the deadline.

Mo and Xu, "Energy-Efficient Federated Edge Learning with Joint Communication and Computation
Design", the benchmark of least training delay.
"""

from fedjoule_plugins._paper_policy import PaperPolicy


class MinDelayTdma(PaperPolicy):
    """Train flat out and send at full power; devices upload in turn."""

    access = "tdma"
    fixed_cpu = True
    fixed_power = True


class MinDelayNoma(PaperPolicy):
    """Train flat out and send at full power; devices upload at once."""

    access = "noma"
    fixed_cpu = True
    fixed_power = True
