"""The paper: random features, the forgetting factor, the statistic and its four stopping rules."""
