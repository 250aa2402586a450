"""The demo: two customers, one revocation, a restored backup and a proof."""
