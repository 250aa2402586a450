"""YAML, CSV, id and text files, read as people save them."""
