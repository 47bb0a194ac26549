"""Solving on a block of entries at a time, for objectives that show their structure."""
