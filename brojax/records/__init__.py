"""What a table means: demand, returns or customers. See docs/reference/data-files.md.

Each of three readers makes a `record` from a table, with the help of the modules after it:

- `demand`: `dating`, `sales`, `periods`, `quantity`, `refunds`, `stock`, `prices`, `calendar` and
  `seasons`. For orders on the coming days, `history` and `conditions` build on it.
- `returns`: `panels`.
- `arrivals`: `clocks`, `visits` and `loads`.

All of them learn from `columns` what a column holds, and from `dates` when each row was.
`groups` splits a table by shop or item, `mixtures` notices one that should have been split, and
`patterns` tests a finished record.
"""
