"""The derivative rules. No iteration is differentiated."""
