"""Runs the cases that the run config names, one after another, and writes what each came to."""

import json
from pathlib import Path

import numpy as np
from flwr.serverapp import ServerApp

from shapes import control_flow, strategies

app = ServerApp()
CASES = control_flow.CASES | strategies.CASES


@app.main()
def main(grid, context):
    results = {}
    control_flow.wait_for(grid, context.run_config["nodes"])
    for name in context.run_config["cases"].split():
        # Privacy noise comes from here.
        np.random.seed(0)  # noqa: NPY002
        results[name] = np.asarray(CASES[name](grid, context), float).tolist()
    Path(context.run_config["out"]).write_text(json.dumps(results))
