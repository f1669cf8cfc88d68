"""What stands in the subproblem for one requirement. Each kind is one file."""
