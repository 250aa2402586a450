"""A local stand-in for Salesforce. It shares no parser with the proxy."""
