"""The processes of `cpod serve`: start and stop, workers, certificates, metrics and upkeep."""
