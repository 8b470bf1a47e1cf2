"""Who shares a threshold."""
