"""One exchange of messages with the devices."""

from fedjoule_orchestrator._rounds.updates import example_count, summarise
