"""Boards whose power others have measured. docs/reference/boards.md gives the same figures."""

from typing import NamedTuple


class Board(NamedTuple):
    idle_watts: float
    # Megahertz, the whole board's watts, and samples of `workload` a second.
    points: tuple[tuple[float, float, float], ...]
    workload: str
    meter: str
    source: str


# No source measured a radio. At full power these draw 0.8 W above idle.
ASSUMED_RADIO = {"max_power": 0.1, "circuit_power": 0.7}

_ENEA = "EneA-FL, https://github.com/AndAgio/EneA-FL (commit 6d67f2e, Apache-2.0)"
# In the epoch that it timed.
FEMNIST_BATCHES = 1314

# fmt: off
BOARDS = {
    "jetson-nano": Board(
        2.47, ((1430, 4.04, FEMNIST_BATCHES / 56.3),),
        "Training a CNN on FEMNIST, on the GPU. A sample is one minibatch.",
        "The source's power trace, at the stock settings.", _ENEA,
    ),
    "odroid-hc2": Board(
        3.89,
        (
            (500, 5.125, 1776), (600, 5.39, 2101), (700, 5.595, 2392), (800, 5.795, 2699),
            (900, 6.115, 2973), (1000, 6.415, 3246), (1100, 6.74, 3518), (1200, 7.06, 3770),
            (1300, 7.44, 4029), (1400, 7.91, 4248), (1500, 8.28, 4495), (1600, 8.88, 4713),
            (1700, 9.545, 4943), (1800, 10.255, 5161), (1900, 11.32, 5363), (2000, 12.64, 5522),
        ),
        "The 7-Zip benchmark on the four big cores. A sample is a million instructions.",
        "A wall meter, so the power supply's loss is included.",
        "Thomas Kaiser, https://github.com/ThomasKaiser/sbc-bench (commit 53f7951, BSD-3-Clause)",
    ),
    "raspberry-pi-4": Board(
        2.04, ((1500, 4.45, FEMNIST_BATCHES / 259.5),),
        "Training a CNN on FEMNIST, on the CPU. A sample is one minibatch.",
        "The source's power trace, at the stock settings.", _ENEA,
    ),
    "raspberry-pi-5": Board(
        1.812,
        ((1500, 4.334, 14.564), (1800, 4.659, 16.45), (2100, 5.401, 17.874), (2400, 6.359, 19.027)),
        "ResNet-18 inference in ONNX Runtime, on four threads. A sample is one image.",
        "The sum of the PMIC's rails, which is below the input power.",
        "Manu Nicholas Jacob, https://github.com/manunicholasjacob/edge-breakeven-speedup "
        "(commits 74980bf and 0356cf4, MIT)",
    ),
    "raspberry-pi-cm4": Board(
        2.057,
        (
            (1200, 2.521, 1000 / 209), (1500, 2.74, 1000 / 183), (1800, 3.029, 1000 / 161),
            (1950, 3.178, 1000 / 153), (2000, 3.271, 1000 / 150), (2100, 3.477, 1000 / 145),
        ),
        "Compiling a Zig project, overclocked above 1500 MHz. A sample is 1/1000 of the build.",
        "The battery gauge of a uConsole, with its screen and radios off.",
        "Michael Wolf, https://github.com/SuSonicTH/uConsole (commit 40173bc, MIT)",
    ),
}
# fmt: on
