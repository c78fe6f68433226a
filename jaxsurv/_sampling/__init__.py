"""How the rows were sampled, which sets the weights, the sandwich and the bootstrap."""
