"""A dispatch put back into its source, to be written as a copy or checked by an AC power flow."""
