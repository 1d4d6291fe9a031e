"""When and how a trajectory is measured, and whether it has relaxed."""
