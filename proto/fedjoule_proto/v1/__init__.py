"""Version 1 of the gRPC protocol."""
