"""Dual control: actions that wait until enough operators have signed for them."""
