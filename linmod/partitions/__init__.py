"""Data in partitions: reading them pass by pass, and reducing them to one triangular factor."""
