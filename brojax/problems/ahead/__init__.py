"""Orders for the coming days: the example of a decision that depends on known conditions.

`forecast` fits a history's demand, `decide` finds the orders, and `orders` joins the two.
"""
