"""What learning more about θ would be worth, and regret against knowing it."""
