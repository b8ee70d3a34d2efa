"""Tables of electrodes, channels and events."""
