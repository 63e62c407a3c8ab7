"""OpenDSS scripts, which dss-python evaluates in a child process."""
