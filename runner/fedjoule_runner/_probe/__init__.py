"""Write a scenario from a few rounds that the connected devices run flat out."""

from fedjoule_runner._probe.findings import Findings, conclude, scenario_of
from fedjoule_runner._probe.guess import guess_scenario
from fedjoule_runner._probe.job import read_channel, read_job
from fedjoule_runner._probe.network import find_network
from fedjoule_runner._probe.trial import gather_devices, run_trial
