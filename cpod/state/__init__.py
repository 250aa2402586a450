"""The policies in force at one epoch, and the state machine of their life cycle."""
