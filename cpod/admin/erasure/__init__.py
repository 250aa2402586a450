"""Erasing single records. Proxies stop using their keys at once, and a rotation then makes that final."""
