"""A reverse proxy that encrypts Salesforce fields and deletes them by destroying their key."""
