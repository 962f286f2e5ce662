"""Strong baselines that learn nothing. Each is a controller: a function from a `Simulation` to `Controls`."""
