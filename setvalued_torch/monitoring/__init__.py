"""Watch a deployed rule, with or without labels."""
