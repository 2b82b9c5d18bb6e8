"""An app whose model records how much each of three devices trained."""

from pathlib import Path

import numpy as np

from support.cluster import saved_weights
from support.fakes import wayward_policies, work_policies

COUNTING_APP = Path(__file__).parent / "counting_app"


def install_work_policies(folder):
    names = ("Uneven", "Parts", "Corrected", "Late")
    return wayward_policies.install(folder / "site", work_policies.__file__, names)


def changes(result):
    """Each device's batches over the run, and the sum of the bonuses in its config."""
    change = saved_weights(result)["0"] + np.arange(1, 301).reshape(3, 100) / 300
    return change[:, 0].round(6).tolist(), change[:, 1].round(6).tolist()
