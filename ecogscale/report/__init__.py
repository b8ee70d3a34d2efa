"""One page that shows a cohort and its results, and works offline."""
