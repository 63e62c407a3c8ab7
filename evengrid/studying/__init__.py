"""Studies in clock time: a site's steady states, step after step, under each controller."""
