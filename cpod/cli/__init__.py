"""The command line: arguments and output. The rules are in `cpod.api` and `cpod.admin`."""
