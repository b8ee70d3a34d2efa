"""This code's speed beside an earlier release's."""
