"""Who may read and who may destroy: client tokens, sealed keys' holders, operators and approvals."""
