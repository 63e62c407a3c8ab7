"""SimBench grids, which are pandapower nets with a code and a year of profiles."""
