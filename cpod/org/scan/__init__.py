"""Counting what Salesforce stores in protected fields."""
