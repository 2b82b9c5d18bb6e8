"""One exchange of messages with the devices."""
