"""One exchange of messages with the devices."""

from fedjoule_compat._updates import example_count, summarise
