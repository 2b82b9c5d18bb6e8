import math

import fedjoule
from fedjoule._progress import listening_to_progress


def test_each_task_passes_on_only_real_steps_forward():
    heard = []
    for _ in range(2):
        with listening_to_progress(heard.append):
            for fraction in (0.01, 0.25, 0.26, 0.1, math.nan, 0.5, 1, 7):
                fedjoule.progress(fraction)
        fedjoule.progress(0.9)
    assert heard == [0.25, 0.5] * 2
