"""The formats and messages that a store shares with cpod."""
