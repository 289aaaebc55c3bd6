"""Tables with a link in each row."""
