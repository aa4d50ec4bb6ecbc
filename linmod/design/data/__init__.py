"""Reading frames and arrays: one path from any backend to typed, checked columns."""
