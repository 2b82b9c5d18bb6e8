"""Predict speed and power at every setting from noisy readings at a few, and say how surely.

The law is fitted to time and power together, so a reading of either tells of both. What remains
unknown of its parameters is taken to be normal about that fit (Laplace's approximation).
"""

import numpy as np

from fedjoule._types import Floats, Indices
from fedjoule_agent._learning.law import Law

# The error to expect of one reading, as a share of it.
_READING_ERROR = 0.03
# What matters is the front, so a reading counts for less with each e-fold that it is slower.
_FAR_ERROR = 0.015
_MOST_ITERATIONS, _MOST_HALVINGS = 30, 6
# In standard deviations of the prior.
_LONGEST_STEP = 1.5
# Of the logarithm of the fit's probability.
_LEAST_GAIN = 0.02


class Surrogate:
    """Reading i was taken at `rows[i]`, and a setting may have been read more than once.

    `logs` has the logarithms of the seconds that a sample takes and of the watts, at each setting.
    `lawful_logs` leaves out the errors that are a setting's own, which only its readings can show.
    Arrays that begin with an axis of two have time first and power second, like it.
    """

    def __init__(self, law: Law, rows: Indices, speeds: Floats, watts: Floats) -> None:
        self._law, self.parameter_count = law, law.parameter_count
        readings, fastest = np.log([1 / speeds, watts]), np.array([speeds.argmax()])
        self._least_time = readings[0].min()
        prior = np.zeros(law.parameter_count)
        units = readings[:, fastest] - law.at(rows[fastest], prior)
        noise = self._noise_at(readings[0])
        self._parameters, precision = _fit(law, rows, readings - units, np.sqrt(noise))
        # It turns independent standard normals into errors of the parameters.
        self._root = np.linalg.inv(np.linalg.cholesky(precision)).T
        self.lawful_logs = law.at(slice(None), self._parameters) + units
        self.logs = self.lawful_logs.copy()
        # A share of what the law leaves unexplained is the setting's own, and the rest is noise.
        trust = law.own_errors[:, None] ** 2 / (noise - law.own_errors[:, None] ** 2)
        for logs, read, weights in zip(self.logs, readings, trust, strict=True):
            pull = np.bincount(rows, weights * (read - logs[rows]), len(logs))
            logs += pull / (1 + np.bincount(rows, weights, len(logs)))

    def errors(self, rows: Indices, normals: Floats | None = None) -> Floats:
        """How far `logs` is off at each row, for each unit of some independent standard normals.

        With `normals`, whose columns are draws of those, it is how far in each draw.
        """
        root = self._root if normals is None else self._root @ normals
        return self._law.slopes(rows, self._parameters) @ root

    def time_spread(self, rows: Indices) -> Floats:
        """The standard deviation of the logarithm of the time."""
        variance = (self.errors(rows)[0] ** 2).sum(axis=1) + self._law.own_errors[0] ** 2
        spread: Floats = np.sqrt(variance)
        return spread

    def noise(self, rows: Indices) -> Floats:
        """The variance of a reading about the true law."""
        return self._noise_at(self.lawful_logs[0, rows])

    def _noise_at(self, times: Floats) -> Floats:
        far = _FAR_ERROR * (times - self._least_time)
        noise: Floats = _READING_ERROR**2 + far**2 + self._law.own_errors[:, None] ** 2
        return noise


def _fit(law: Law, rows: Indices, readings: Floats, spreads: Floats) -> tuple[Floats, Floats]:
    """The most probable parameters and the inverse of their covariance, by Gauss-Newton."""

    def look(parameters: Floats) -> tuple[float, Floats]:
        misses = ((readings - law.at(rows, parameters)) / spreads).ravel()
        return float(misses @ misses + parameters @ parameters) / 2, misses

    parameters = np.zeros(law.parameter_count)
    misfit, misses = look(parameters)
    for _ in range(_MOST_ITERATIONS):
        design = (law.slopes(rows, parameters) / spreads[..., None]).reshape(len(misses), -1)
        covariance = design @ design.T + np.eye(len(design))
        step = np.linalg.solve(covariance, misses + design @ parameters) @ design - parameters
        step *= _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
        # A full step can overshoot into another bottleneck.
        for _ in range(_MOST_HALVINGS):
            if (seen := look(parameters + step))[0] < misfit:
                break
            step /= 2
        else:
            break
        gain, parameters, (misfit, misses) = misfit - seen[0], parameters + step, seen
        if gain < _LEAST_GAIN:
            break
    return parameters, design.T @ design + np.eye(len(parameters))
