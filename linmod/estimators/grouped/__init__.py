"""One least-squares fit for each group of rows."""
