"""From a policy and a scenario to verified plans."""

from fedjoule._planning.advice import Advice, advise, advise_on_objective, weigh_changes
from fedjoule._planning.comparison import Record
from fedjoule._planning.uses import joules_by_use
