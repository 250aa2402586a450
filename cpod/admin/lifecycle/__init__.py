"""Suspending and revoking policies, and the signed schedules and orders by which stores destroy keys."""
