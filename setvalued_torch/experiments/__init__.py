"""Data sets, networks, inference, the study and its report. Reached through the command line."""
