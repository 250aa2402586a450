"""The connection to Salesforce, and the calls that cpod makes on a caller's behalf."""
