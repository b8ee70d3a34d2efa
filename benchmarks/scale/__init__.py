"""Whole analyses on workers of 2 GB: at the papers' scale, at ten times a usual size, and on one worker."""
