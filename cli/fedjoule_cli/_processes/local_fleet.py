"""An orchestrator and emulated devices on this machine: the usual commands, as child processes."""

import json
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, Self

from fedjoule import FedjouleError, InputError
from fedjoule_cli._processes.fresh_process import own_command, reported_error, stop_processes
from fedjoule_proto._channels import Address, Endpoint
from fedjoule_proto.v1.operator_pb2 import StatusRequest

_LOOK_SECONDS = 0.1


class LocalFleet:
    """Keeps its ledger in `folder`/state and its logs in `folder`/logs. Use it from one thread."""

    def __init__(
        self, folder: Path, metrics: str = "127.0.0.1:0", listen: str = "127.0.0.1:0"
    ) -> None:
        self.state_dir = folder / "state"
        self._logs = folder / "logs"
        self._addresses = ["--listen", listen, "--metrics", metrics]
        self._processes: list[subprocess.Popen[bytes]] = []
        # By device id: the name of its log, and its process.
        self._agents: dict[str, tuple[str, subprocess.Popen[bytes]]] = {}

    def __enter__(self) -> Self:
        self._logs.mkdir(parents=True, exist_ok=True)
        try:
            arguments = ["serve", "--state", str(self.state_dir), *self._addresses, "--json"]
            serve = self._start("fedjoule", arguments, "orchestrator", stdout=subprocess.PIPE)
            assert serve.stdout is not None
            with serve.stdout:
                self._read_addresses(serve.stdout)
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def start_agent(
        self, device_id: str, app: Path, scenario: Path, *more: str, prefix: Sequence[str] = ()
    ) -> None:
        """`prefix` is a command to run the agent under."""
        arguments = ["run", f"--id={device_id}", f"--app={app}", f"--emulate={scenario}"]
        arguments += ["--orchestrator", str(self.endpoint.address), *more]
        name = f"agent-{len(self._processes)}"
        self._agents[device_id] = name, self._start("fedjoule-agent", arguments, name, None, prefix)

    def wait_for_agents(self, seconds: float) -> None:
        """Raises at once, with its reason, if an agent gives up. Latecomers are left to the run."""
        give_up_at = time.monotonic() + seconds
        while time.monotonic() < give_up_at:
            for device_id, (name, process) in self._agents.items():
                if (status := process.poll()) is not None:
                    kind = InputError if status == InputError.exit_status else FedjouleError
                    raise kind(f"device {device_id!r} did not start: {self._last_words(name)}")
            if self._agents.keys() <= self.endpoint.ask(_connected_ids):
                return
            time.sleep(_LOOK_SECONDS)

    def close(self) -> None:
        # Agents first, so that none of them sees the orchestrator go.
        stop_processes(self._processes[1:])
        stop_processes(self._processes[:1])
        self._processes.clear()
        self._agents.clear()

    def _last_words(self, name: str) -> str:
        log = (self._logs / f"{name}.log").read_text(errors="replace").strip()
        _, has_error, error = f"\n{log}".rpartition("\nerror: ")
        return error if has_error else log.rpartition("\n")[2]

    def _read_addresses(self, output: IO[bytes]) -> None:
        answer = json.loads(output.readline() or "null")
        if answer is None:
            reason = self._last_words("orchestrator")
            raise FedjouleError(f"the orchestrator did not start: {reason}")
        if "error" in answer:
            raise reported_error(answer)
        self.endpoint = Endpoint(Address.parse(answer["orchestrator"], "--listen"))
        self.metrics = Address.parse(answer["metrics"], "--metrics")

    def _start(
        self,
        program: str,
        arguments: Sequence[str],
        name: str,
        stdout: int | None = None,
        prefix: Sequence[str] = (),
    ) -> "subprocess.Popen[bytes]":
        with (self._logs / f"{name}.log").open("ab") as log:
            process = subprocess.Popen(
                [*prefix, *own_command(program), *arguments, "--insecure"],
                stdin=subprocess.DEVNULL,
                stdout=log if stdout is None else stdout,
                stderr=log,
                # Ctrl-C reaches only us, and we stop them in order.
                start_new_session=True,
            )
        self._processes.append(process)
        return process


def _connected_ids(operator: Any) -> set[str]:
    status = operator.GetStatus(StatusRequest(), timeout=60)
    return {device.id for device in status.devices if device.connected}
