"""The rules: each is a conformity, a partition, a target and bounds, put together."""
