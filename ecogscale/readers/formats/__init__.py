"""Readers of the open formats, and what every reader shares."""
