"""Records as JSON and back: the means by which every layer saves what it owns."""
