"""Models and inputs as validated, immutable data."""
