"""What is measured in one patient's trials."""
