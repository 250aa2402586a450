"""The Python API. Import its names from `cpod` itself."""
