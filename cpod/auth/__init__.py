"""Who may read and who may destroy: client tokens, the recipients of sealed policies, and operators."""
