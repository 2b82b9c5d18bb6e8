"""The running agent: its connection and its tasks."""

from fedjoule_agent._runtime.agent import Agent
