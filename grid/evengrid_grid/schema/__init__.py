"""What a grid is: its parts, its scenario, its checks, its tree and its steady state."""
