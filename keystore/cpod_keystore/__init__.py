"""The fragment store that a custodian runs. It imports nothing from cpod.

Read `protocol/store.py` for all that a store can be asked, `folder.py` for what it does, `dual_control.py`
for who must approve, and `server.py` for how it is reached.
"""
