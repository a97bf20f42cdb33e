"""The DCC method: prices, multipliers, budgets and the loops that move them."""
