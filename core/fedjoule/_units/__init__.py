"""Numbers and quantities, as people write them."""

from fedjoule._units.options import bytes_of, seconds_of
from fedjoule._units.quantities import Kind, format_quantity, parse_quantity
