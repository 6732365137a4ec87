"""Running chains to a goal: in slices of time, on threads or other machines, in memory or into a store."""
