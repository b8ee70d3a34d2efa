"""Recordings behind an fsspec URL."""
