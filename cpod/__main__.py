"""`python -m cpod`."""

from cpod.cli.main import main

main()
