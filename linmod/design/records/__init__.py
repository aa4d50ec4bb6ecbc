"""What a saved model holds of its design, which is enough to encode new rows."""
