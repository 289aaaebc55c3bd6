"""What is computed from a model, the choice of method, and the derivative rules."""
