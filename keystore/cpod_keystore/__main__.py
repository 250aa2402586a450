"""`python -m cpod_keystore`."""

from cpod_keystore.cli import main

main()
