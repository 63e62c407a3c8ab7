"""A running grid or a recorded run in the browser. One more operator: control never depends on it."""
