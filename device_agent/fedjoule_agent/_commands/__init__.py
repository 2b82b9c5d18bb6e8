"""The commands of `fedjoule-agent`, one in each file."""
