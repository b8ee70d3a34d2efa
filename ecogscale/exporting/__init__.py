"""A copy of results that no run touches, and that opens without ecogscale."""
