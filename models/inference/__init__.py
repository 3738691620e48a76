"""From a graph to draws or a point estimate: chains, optimisers and convergence."""
