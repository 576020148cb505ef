"""Many runs: the plan, local processes, Ray."""
