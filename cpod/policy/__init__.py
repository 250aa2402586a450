"""Policies: their model, how they are read from YAML, and which one governs a field. No I/O."""

from cpod.policy.loader import PolicyFiles, parse_policies
from cpod.policy.model import Policy
from cpod.policy.policy_set import Conflict, PolicySet
from cpod.policy.rule import RESTRICTED, Rule

__all__ = ["RESTRICTED", "Conflict", "Policy", "PolicyFiles", "PolicySet", "Rule", "parse_policies"]
