"""Private groundwork: pytree values, argument checks and arithmetic on pytrees."""
