"""The proof behind `approx_ot`: a feasible plan above the optimum, feasible potentials below it."""
