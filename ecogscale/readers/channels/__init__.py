"""What each channel is: its kind, its montage and its unit."""
