"""One handler for each of Salesforce's APIs."""
