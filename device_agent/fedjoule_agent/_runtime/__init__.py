"""The running agent: its connection and its tasks."""

from fedjoule_agent._runtime.agent import Agent
from fedjoule_agent._runtime.apps import accept_apps_in
from fedjoule_agent._runtime.controls import controls_of
from fedjoule_agent._runtime.transport import StreamTransport, SuperLinkTransport, Transport
