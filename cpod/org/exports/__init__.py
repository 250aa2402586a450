"""Reading Salesforce's export files, and writing copies in the clear."""
