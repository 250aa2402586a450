"""`cpod scan`: counts what Salesforce stores in protected fields, and signs the counts into the log."""
