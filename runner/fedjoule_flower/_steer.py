"""Put a `ServerApp` under an orchestrator's control."""

from os import PathLike

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp


def steer(
    app: ServerApp,
    scenario: str | PathLike[str],
    *,
    orchestrator: str = "127.0.0.1:9400",
    certs: str | PathLike[str] | None = None,
    insecure: bool = False,
    policy: str = "",
    name: str = "",
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    wait: str | float = "60 s",
    start_with_present: bool = False,
    quorum: float = 0.5,
    patience: str | float | None = None,
    require_measured: bool = False,
    open_loop: bool = False,
    target: str | float | None = None,
    compression: str = "",
    queue: bool = False,
) -> ServerApp:
    """The same `app` under a `scenario`, for `flwr run`: `app = steer(app, "scenario.toml")`.

    `orchestrator`, `certs`, `insecure`, `policy`, `name`, `seed`, `out`, `wait`, `quorum`,
    `start_with_present`, `patience`, `require_measured`, `open_loop`, `target`, `compression` and
    `queue` are the options of `fedjoule run`. A run-config key such as `fedjoule.policy` overrides
    the option of that name. Paths are on the SuperLink's machine, and start at the app's folder.
    Under `fedjoule run` the app runs as it is, and the options are not used.
    """
    options = dict(locals())
    del options["app"]
    if not isinstance(app, ServerApp):
        raise TypeError(f"steer() takes a ServerApp, not a {type(app).__name__}.")
    steered = ServerApp()

    @steered.main()
    def main(grid: Grid, context: Context) -> None:
        # Imported late: a ClientApp's process imports this package anew for every message.
        from fedjoule_flower._run import run_steered

        run_steered(app, grid, context, options)

    return steered
