"""The server that joins policies, keys and Salesforce's formats."""
