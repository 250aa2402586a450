"""A strict local stand-in for Salesforce. It shares no code with the proxy, so it can check it."""

from cpod.sandbox.server import Received, Sandbox

__all__ = ["Received", "Sandbox"]
