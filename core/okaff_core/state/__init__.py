"""Every stream's state as rows of one table, and bringing saved tables up to date."""
