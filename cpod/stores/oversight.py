"""The order of destruction schedules."""

from cpod.stores.cluster import schedule_recency

__all__ = ["schedule_recency"]
