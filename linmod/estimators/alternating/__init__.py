"""ACE and AVAS: transformations of both sides that alternating smooths estimate."""
