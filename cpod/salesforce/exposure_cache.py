"""Another name for `exposure.cached_protected_sources`."""

from cpod.salesforce.exposure import cached_protected_sources

__all__ = ["cached_protected_sources"]
