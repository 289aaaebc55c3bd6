"""`jaxcopy fit`: the command, what it reads, and what it reports."""
