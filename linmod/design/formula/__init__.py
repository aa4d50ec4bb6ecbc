"""Reading a formula, and evaluating its variables."""
