"""The statistics: which runs to make, and what they say about a risk.

Start at `measure`, which answers a search's request. `plan` divides the runs among scenarios,
`scenarios` draws those, `nested` removes the bias, and `weights` applies the risk.
"""
