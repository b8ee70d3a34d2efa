"""The group's null networks, from the patients' shuffles."""
