"""A baseline that saves energy on the CPU alone.

Mo and Xu, "Energy-Efficient Federated Edge Learning with Joint Communication and Computation
Design", the benchmark "computation design only".
"""

from fedjoule_plugins._paper_policy import PaperPolicy


class CompOnlyTdma(PaperPolicy):
    """Send at full power and optimise the frequencies; devices upload in turn."""

    access = "tdma"
    fixed_power = True


class CompOnlyNoma(PaperPolicy):
    """Send at full power and optimise the frequencies; devices upload at once."""

    access = "noma"
    fixed_power = True
