"""The one route of every analysis: its summaries, their keys, its failures and its outputs."""
