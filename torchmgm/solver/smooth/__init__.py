"""The smooth part of the objectives: designs, losses, and their means over rows."""
