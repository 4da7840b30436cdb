"""What a run may use: its memory budget, its footprint, and the plan of a dry run."""
