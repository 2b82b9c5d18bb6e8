"""A baseline that saves energy on the radio alone.

Mo and Xu, "Energy-Efficient Federated Edge Learning with Joint Communication and Computation
Design", the benchmark "communication design only".
"""

from fedjoule_plugins._paper_policy import PaperPolicy


class CommOnlyTdma(PaperPolicy):
    """Train flat out and optimise the powers; devices upload in turn."""

    access = "tdma"
    fixed_cpu = True


class CommOnlyNoma(PaperPolicy):
    """Train flat out and optimise the powers; devices upload at once."""

    access = "noma"
    fixed_cpu = True
