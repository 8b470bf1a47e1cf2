"""The `setvalued` command: arguments and printing only."""
