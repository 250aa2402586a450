"""Where backups go and what they are called there, and the recovery kit. It needs no open catalog."""
