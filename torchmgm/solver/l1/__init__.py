"""The weighted ℓ1 penalty, and the method that minimises it."""
