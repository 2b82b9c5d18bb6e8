"""The gRPC services and the HTTP server."""

from fedjoule_orchestrator._api.observations import Observations
