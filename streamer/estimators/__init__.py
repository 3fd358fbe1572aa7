"""Pure functions from sums to estimates."""
