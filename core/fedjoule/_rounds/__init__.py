"""The rules of a round, as a state machine that the orchestrator and the simulator both drive."""

from fedjoule._rounds.airtime import Airtime, CellIdentity, RunAirtime
from fedjoule._rounds.cells import planned_uploads
from fedjoule._rounds.machine import RoundMachine, RoundRules, quorum_size
from fedjoule._rounds.pushed import ChannelQueue, QueuedUploads, group_into_rounds
from fedjoule._rounds.uploads import GrantedUploads, Punctuality, Uploads
