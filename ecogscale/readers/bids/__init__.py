"""Finding the recordings and the sidecars of a BIDS data set."""
