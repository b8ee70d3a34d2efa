"""Which trials a patient has, of which kind each is, and how they are read."""
