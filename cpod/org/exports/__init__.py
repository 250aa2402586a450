"""`cpod decrypt`: reads Salesforce's export files, and writes copies with values in place of tokens."""
