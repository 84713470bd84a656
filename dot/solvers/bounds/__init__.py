"""From an iterate to bounds on the unregularised optimum."""
