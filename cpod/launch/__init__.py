"""Points other programs at cpod: `cpod run` and `cpod env`."""
