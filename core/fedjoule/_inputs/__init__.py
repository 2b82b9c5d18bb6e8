"""The keys of a scenario and their checks, shared by files and by Python callers."""

from fedjoule._inputs.boards import BOARDS, FEMNIST_BATCHES
from fedjoule._inputs.devices import check_device
from fedjoule._inputs.faults import printable
from fedjoule._inputs.ids import clean_ids, id_complaint
from fedjoule._inputs.keys import CHANNEL, DEVICE, KNOB, POINTS, TRAINING
from fedjoule._inputs.limits import MAX_ROUNDS
