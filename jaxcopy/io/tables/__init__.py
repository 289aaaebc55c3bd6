"""Text and workbooks: first `rows`, and then what the rows hold. `to_links` chooses a network's layout."""
