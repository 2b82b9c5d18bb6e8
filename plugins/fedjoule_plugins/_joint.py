"""The least energy, over CPU frequencies, transmit powers and times together.

Mo and Xu, "Energy-Efficient Federated Edge Learning with Joint Communication and Computation
Design", problems P1 and P2.
"""

from fedjoule_plugins._paper_policy import PaperPolicy


class JointTdma(PaperPolicy):
    """Optimise frequencies and powers together; devices upload in turn."""

    access = "tdma"


class JointNoma(PaperPolicy):
    """Optimise frequencies and powers together; devices upload at once."""

    access = "noma"
