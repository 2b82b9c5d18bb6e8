"""Finding, holding and restoring a device's controls and meters."""

from fedjoule_agent._hardware.doctor import diagnose
from fedjoule_agent._hardware.hardware import Hardware
from fedjoule_agent._hardware.profile import Profile, profile_to_json, save_profile
from fedjoule_agent._hardware.real import open_hardware
from fedjoule_agent._hardware.survey import survey_device
