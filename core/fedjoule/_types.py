"""Type names shared by the whole project."""

from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Bools: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]

Access: TypeAlias = Literal["noma", "tdma", "fdma"]
Link: TypeAlias = Literal["radio", "wired"]
Objective: TypeAlias = Literal["above-idle", "total"]
Compression: TypeAlias = Literal["none", "lossless", "auto"]
Phase: TypeAlias = Literal["download", "compute", "upload", "evaluate", "idle"]
EnergySource: TypeAlias = Literal["measured", "emulated", "modelled"]
MeterScope: TypeAlias = Literal["wall", "board", "cpu", "gpu", "cpu+gpu"]

PHASES: tuple[Phase, ...] = get_args(Phase)
COMPRESSIONS: tuple[Compression, ...] = get_args(Compression)
ACCESS_SCHEMES: tuple[Access, ...] = get_args(Access)
