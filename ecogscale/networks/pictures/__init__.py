"""Pictures of a contrast and of its tests."""
