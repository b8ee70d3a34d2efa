"""Tests of a contrast, and the tables that they make."""
