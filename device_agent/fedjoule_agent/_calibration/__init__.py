"""Measuring the app's speed and power at each setting."""

from fedjoule_agent._calibration.subject import emulated_subject, real_subject
from fedjoule_agent._calibration.sweep import Calibration, CalibrationJob
