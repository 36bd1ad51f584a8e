"""The reference agents: their settings, networks, training loop and run folders."""
