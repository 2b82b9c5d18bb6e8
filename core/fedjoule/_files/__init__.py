"""Reading and writing scenarios, device lists and traces."""

from fedjoule._files.scenario import scenario_from_dict
from fedjoule._files.scenario_writer import scenario_to_dict, write_scenario
from fedjoule._files.schema import scenario_schema
from fedjoule._files.spreadsheet import write_csv
from fedjoule._files.text import replacing
from fedjoule._files.trace import Trace, load_trace
