"""From a policy and a scenario to verified plans."""

from fedjoule._planning.advice import advise, advise_on_objective
from fedjoule._planning.comparison import Record
