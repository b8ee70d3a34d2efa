"""Wavelets, multitapers and frequency bands."""
