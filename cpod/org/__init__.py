"""Jobs against an org, through simple-salesforce."""
