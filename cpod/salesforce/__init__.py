"""Salesforce's routes, body formats and query languages. No I/O and no keys.

A request passes through this package in two steps. `call.resolve_call` matches its method and URL against the
table in `routes`. Then a parser for its API (`rest`, `composite`, `ui`, `soap`, `bulk`, `graphql`) turns it
into a `plan.Plan`, which is the same for every API. The parsers are strict: whatever cpod does not understand
could carry a protected value, so it is refused.

`soql`, `sosl` and `exposure` decide whether a query touches a protected field. `reply_formats` and
`describe_rewrite` edit replies.
"""
