"""A running grid or a recorded run in the browser. It is one more operator: control never depends on it."""
