"""What Wi-Fi carries at a signal level. Unlike Shannon's rate, it falls off a cliff.

The figures are median throughputs at 20 MHz in the wifi-vehicles data set
(https://github.com/adamiaonr/wifi-vehicles, CC BY 4.0), which was taken outdoors on the downlink.
"""

from bisect import bisect

_SIGNAL_DBM = (-83.0, -78.0, -68.0, -58.0, -48.0)
_RATE_BPS = (0.1e6, 1.0e6, 4.8e6, 11e6, 29e6)
_WIDTH_HERTZ = 20e6
# A link that still delivers a heartbeat carries something.
_LEAST_BPS = 1e4


def median_rate_bps(signal_dbm: float, width_hertz: float) -> float:
    """Straight lines through the medians' logarithms, which go on past both ends."""
    upper = min(max(bisect(_SIGNAL_DBM, signal_dbm), 1), len(_SIGNAL_DBM) - 1)
    share = (signal_dbm - _SIGNAL_DBM[upper - 1]) / (_SIGNAL_DBM[upper] - _SIGNAL_DBM[upper - 1])
    rate_bps: float = _RATE_BPS[upper - 1] * (_RATE_BPS[upper] / _RATE_BPS[upper - 1]) ** share
    return max(rate_bps * width_hertz / _WIDTH_HERTZ, _LEAST_BPS)
