"""What a table means: days of demand, periods of returns, or customers. See docs/data-files.md."""
