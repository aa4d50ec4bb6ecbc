"""Opening saved models, of every version of the format."""
