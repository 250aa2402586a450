"""Erasing single records. Their keys close at once, and a rotation then destroys them."""
