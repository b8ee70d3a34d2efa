"""A recording's clock, with its events, joins and gaps."""
