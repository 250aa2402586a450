"""The SOAP API, partner and enterprise."""

from cpod.sandbox.soap.http import register

__all__ = ["register"]
