"""Real processes against the virtual clock: the energy to 85% on the reference lab of lab.py.

An orchestrator and eight emulated agents train the skewed digits, with `fedjoule.batches`, on the
fast link and in a quarter of the lab's time. The virtual clock runs the same scenario and seed,
with a quarter of the lab's overhead. The first energy is emulated, and the second modelled.
The host's own overhead is not scaled, which is why time is scaled no further. Name governor or
balanced to run only that.
"""

import sys
import tempfile
from pathlib import Path

import lab
from fedjoule._files import write_scenario

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from support.cluster import Cluster
from support.scorecard import Scorecard

SETTING, SEED = lab.Setting("skewed", "fast", 0.85, time_scale=4), 0

if __name__ == "__main__":
    card, scenario = Scorecard(), SETTING.scenario()
    arms = lab.Arm("governor", batches=True), lab.WITH_BATCHES
    wanted = sys.argv[1:] or [arm.policy for arm in arms]
    virtual = {arm.policy: lab.run(SETTING, arm, SEED) for arm in arms if arm.policy in wanted}
    config = [f'--run-config={k}="{v}"' for k, v in lab.run_config(SETTING, SEED).items()]
    with tempfile.TemporaryDirectory() as folder:
        write_scenario(scenario, path := Path(folder, "lab.toml"))
        with Cluster(folder, path, lab.app_folder(True), {"XDG_STATE_HOME": folder}) as cluster:
            cluster.serve()
            for id in scenario.devices.ids:
                cluster.agent(id)
            cluster.wait_for_devices(scenario.devices.ids)
            for policy, modelled in virtual.items():
                run = cluster.start_run("--policy", policy, "--seed", SEED, *config)
                real = run.result(timeout=900)
                rounds = f"{real['rounds_completed']} and {modelled.rounds_completed} rounds"
                card.note(f"{policy}: real processes", real["energy_joules"], "J")
                card.note(f"{policy}: the virtual clock", modelled.energy_joules, "J")
                apart = abs(real["energy_joules"] / modelled.energy_joules - 1)
                card.at_most(f"{policy}: apart, in {rounds}", 100 * apart, 10, "%")
    card.finish()
