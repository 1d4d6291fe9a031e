"""Running a study: the plan, the driver, clusters and the store."""

from ensemble.engine import forking

forking.prepare()
