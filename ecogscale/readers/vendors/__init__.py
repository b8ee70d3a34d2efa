"""Readers of the amplifiers' own formats."""
