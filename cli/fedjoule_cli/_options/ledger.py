"""What the commands that read a ledger have in common."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from fedjoule import InputError

if TYPE_CHECKING:
    from fedjoule_orchestrator._ledger import Tariff

StateArgument = Annotated[
    Path,
    Argument(metavar="STATE_DIR", help="The --state of `fedjoule serve`, or the --out of `demo`."),
]
PriceOption = Annotated[float | None, Option(metavar="X", help="Show cost, at this price per kWh.")]
CurrencyOption = Annotated[str | None, Option(metavar="TEXT", help="The price's, such as EUR.")]
CarbonOption = Annotated[
    float | None, Option(metavar="G", help="Show CO2, at this many grams per kWh.")
]

_HIGHEST_RATE = 1e12
_LONGEST_CURRENCY = 12


def state_dir_of(folder: Path) -> Path:
    from fedjoule_orchestrator._ledger import FILE_NAME

    is_demo = not (folder / FILE_NAME).exists() and (folder / "state" / FILE_NAME).exists()
    return folder / "state" if is_demo else folder


def tariff_of(price: float | None, currency: str | None, carbon: float | None) -> "Tariff":
    from fedjoule_orchestrator._ledger import Tariff

    for option, rate in (("--price", price), ("--carbon", carbon)):
        if rate is not None and not 0 <= rate < _HIGHEST_RATE:
            raise InputError(f"{option}: {rate:g} is out of range; give zero or more, per kWh.")
    if currency is not None and price is None:
        raise InputError("--currency needs --price.")
    if currency and (len(currency) > _LONGEST_CURRENCY or not currency.isprintable()):
        raise InputError(f"--currency: use up to {_LONGEST_CURRENCY} printable characters.")
    return Tariff(price, currency, carbon)
