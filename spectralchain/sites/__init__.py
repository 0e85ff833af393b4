"""Sites: the regions that change on their own, their states, and how they depend on one another."""
