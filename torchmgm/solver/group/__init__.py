"""The exact overlapping group lasso, and the method that minimises it."""
