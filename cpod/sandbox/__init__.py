"""A strict local imitation of Salesforce, for tests and trials.

It shares no code with the proxy, so that a mistake in one is not repeated in the other. `server` has the
`Sandbox` class, `org` has the data and its rules, and the other modules each serve one API.
"""

from cpod.sandbox.org.features import person_accounts, state_and_country_picklists
from cpod.sandbox.server import Received, Sandbox

__all__ = ["Received", "Sandbox", "person_accounts", "state_and_country_picklists"]
