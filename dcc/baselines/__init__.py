"""Methods to compare DCC with. They learn under real congestion, without budgets."""
