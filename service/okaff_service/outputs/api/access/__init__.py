"""Who may call a worker, whom a worker may call, and how much of its time requests may take."""
