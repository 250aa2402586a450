"""The org itself: objects, validation, storage and SOQL, with no knowledge of any wire format."""
