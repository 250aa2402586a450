"""Rewriting stored values in place: sealing them (`cpod migrate`), or writing them back (`cpod release`)."""
