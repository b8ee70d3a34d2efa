"""From files, arrays and MNE objects to recordings and cohorts."""
