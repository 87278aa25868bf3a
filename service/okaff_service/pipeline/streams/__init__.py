"""Which streams there are: admitting them, their channels and their order, and evicting them."""
