"""The release. Both the plain install and the agent's own take their version from here."""

VERSION = "0.1.0"
