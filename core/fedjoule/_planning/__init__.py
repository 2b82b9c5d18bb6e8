"""From a policy and a scenario to verified plans."""

from fedjoule._planning.comparison import Record
