"""Cohorts, models and results as Zarr 3. No other package writes Zarr."""
