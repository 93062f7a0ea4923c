"""Our interior-point method for the whole program, which uses the structure of an MDP."""
