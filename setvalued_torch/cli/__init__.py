"""The `setvalued` command: arguments, printing, and what only a command needs."""
