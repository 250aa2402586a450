"""The fragment store that a custodian runs. It imports nothing from cpod."""
