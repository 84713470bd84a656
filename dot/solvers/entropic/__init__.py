"""Matrix scaling, and what wraps it: mixing, precision and annealing."""
