"""The statuses by name. docs/statuses.md says what each promises."""

OPTIMAL = "optimal"
STATIONARY = "stationary"
FEASIBLE = "feasible"
RELAXED = "relaxed"
INFEASIBLE = "infeasible"
UNBOUNDED = "unbounded"
ITERATION_LIMIT = "iteration_limit"
TIME_LIMIT = "time_limit"
STALLED = "stalled"
STOPPED = "stopped"

# No solve ends with one of these. They let a test that was written for CVXPY run as it is.
OPTIMAL_INACCURATE = "optimal_inaccurate"
INFEASIBLE_INACCURATE = "infeasible_inaccurate"
UNBOUNDED_INACCURATE = "unbounded_inaccurate"
