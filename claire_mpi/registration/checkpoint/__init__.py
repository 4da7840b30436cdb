"""When a run is saved, which saved run may resume, and the file that holds it."""
